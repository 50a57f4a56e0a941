"""Models that jump or bend, against closed forms and finite differences."""

import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from casadi_fim import Dose, Experiment, Model, Signal, information, simulate
from casadi_fim.dynamics.sampler import OutputSampler
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.dynamics.switches import Switches, switches_of
from casadi_fim.errors import FimWarning, IntegrationError, SlidingError
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass, Schedule

pytestmark = pytest.mark.usefixtures("engine")

t, x, v, u, a, b, c = map(ca.SX.sym, "txvuabc")


def model_of(*rates, inputs=()):
    return Model(states=[x, v][: len(rates)], inputs=inputs, parameters=[a, b], time=t, dynamics=list(rates))


def sampled(model, values, times, start=(0,), order=1, **options):
    experiment = Experiment(initial_state=start, duration=times[-1], **options)
    return OutputSampler(model, experiment, np.array(times, float), order=order)(np.array(values, float))


RAMP = Signal([0, 4], [0, 4])
CLOSED_FORMS = {  # The rate, and x(3.7) from 0, near a = 0.8 and b = 1.1. The input is t.
    "level": (ca.if_else(x > b, 0, a), b),
    "two rates": (ca.if_else(x < 1, a, b), 1 + b * (3.7 - 1 / a)),
    "one test written twice": (a * (x < 1) + b * (1 - x <= 0), 1 + b * (3.7 - 1 / a)),
    "one surface written in two ways": (a * (x < b) + 2 * (x / b >= 1), b + 2 * (3.7 - b / a)),
    "in a call": (ca.Function("late", [v], [v > 0], {"never_inline": True})(t - b) * a, a * (3.7 - b)),
    "lag": (ca.if_else(t > b, 1, 0) - a * x, (1 - ca.exp(-a * (3.7 - b))) / a),
    "input": (a * (u**2 > b), a * (3.7 - ca.sqrt(b))),
    "window": (ca.logic_and(t > a, ca.logic_not(t >= b)) * t, (b**2 - a**2) / 2),
    "floor": (ca.floor(t / b) + ca.ceil(a * t), 22.2 - 6 * b - 3 / a),
    "fmod": (ca.fmod(t, b) < a / 4, a),
    "negative fmod": (ca.fmod(b - t, 2), b**2 / 2 - 2 - (1.7 - b) ** 2 / 2),
    "remainder": (ca.remainder(t, 2 * b), (3.7 - 4 * b) ** 2 / 2),
    "copysign": (ca.copysign(t - a, t - b), (3.7 - a) ** 2 / 2 - a**2 / 2 - (b - a) ** 2),
    "kinks": (ca.fmax(a, x), a * ca.exp(2.7)),
    "fabs": (ca.fabs(t - b), (b**2 + (3.7 - b) ** 2) / 2),
    "wrapped angle": (ca.atan2(ca.sin(b * t), ca.cos(b * t)), (3.7 * b - 2 * np.pi) ** 2 / (2 * b)),
    "one inside another": (a * (ca.fmax(t - b, 0) > 0), a * (3.7 - b)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_first_and_second_derivatives(name):
    rate, end = CLOSED_FORMS[name]
    hessian, gradient = ca.hessian(end, ca.vertcat(a, b))
    exact = ca.Function("exact", [a, b], [end, gradient.T, hessian])(0.8, 1.1)
    found = sampled(model_of(rate, inputs=[u]), [0.8, 1.1], [3.7], order=2, input=RAMP)
    for got, right in zip((found.outputs, found.jacobian[0], found.hessian[0, 0]), exact, strict=True):
        assert_allclose(got, right.full(), atol=2e-7, rtol=2e-7)


FRICTION = model_of(v, -a * x - b * ca.sign(v) - 0.1 * ca.fabs(v) * v * (x > b))


def test_dry_friction_against_finite_differences():
    times, values, start = np.arange(1, 21) / 5, np.array([4, 0.2]), (1, 0)
    found = sampled(FRICTION, values, times, start, order=2)
    for k, step in enumerate(1e-4 * np.eye(2)):
        up, down = (sampled(FRICTION, values + way * step, times, start, order=2) for way in (1, -1))
        assert_allclose(found.jacobian[..., k], (up.outputs - down.outputs) / 2e-4, atol=1e-4)
        assert_allclose(found.hessian[..., k], (up.jacobian - down.jacobian) / 2e-4, atol=1e-3)


def test_friction_that_sticks_is_named():
    with pytest.raises(SlidingError, match=r"slides along a switch near t = 4\.71"):
        simulate(model_of(v, -a * x - b * ca.sign(v)), [4, 0.7], Experiment(initial_state=[1, 0], duration=20))


def test_the_stored_motion_has_its_corners():
    times = np.linspace(0, 4, 401)
    motion = simulate(model_of(ca.if_else(x < 1, a, b)), [1, 0.2], Experiment(initial_state=[0], duration=4))
    assert_allclose(motion.state(times)[:, 0], np.minimum(times, 0.8 + 0.2 * times), atol=1e-9)


@pytest.mark.parametrize("engine", ["native", "hidden", "interpreted"], indirect=True)
def test_the_information_integral():
    """x = min(a t, b)."""
    matrix = information(model_of(ca.if_else(x > b, 0, a)), [0.5, 1], Experiment(initial_state=[0], duration=5)).matrix
    assert_allclose(matrix, np.diag([8 / 3, 3]), atol=1e-7)


def test_switches_that_change_together_or_at_a_restart_each_get_their_jump():
    model = model_of(u * (t > a) + 2 * (t > b), inputs=[u])
    found = sampled(model, [1, 1], [1, 3], input=Signal([0, 1], [0, 5], "hold"))
    assert_allclose(found.jacobian[:, 0], [[0, 0], [-5, -2]], atol=1e-9)


@pytest.mark.parametrize("begun", [t > b, t >= b, 1 - (t < b)], ids=["after", "from", "not before"])
def test_a_lag_of_zero_has_the_effect_of_growing(begun):
    assert_allclose(sampled(model_of(a * begun), [2, 0], [3]).jacobian.ravel(), [3, -2], rtol=1e-9)


@pytest.mark.parametrize("shape", [ca.DM.eye(2), ca.DM([[1, 0], [0, 1]])], ids=["diagonal", "dense"])
def test_a_switch_behind_a_linear_solve(shape):
    state, p = ca.MX.sym("x", 2), ca.MX.sym("p", 2)
    rates = ca.solve(p[0] * shape, ca.vertcat(state[0] < p[1], 1))
    found = sampled(Model(states=state, parameters=p, dynamics=rates), [2, 1], [3], (0, 0))
    assert_allclose(found.jacobian[0], [[0, 1], [-0.75, 0]], atol=1e-9)


def test_a_triangular_solve_keeps_its_meaning_beside_a_full_one():
    state = ca.MX.sym("x", 2)
    unit = ca.MX.eye(2) - ca.tril(ca.repmat(state, 1, 2), False)
    rates = ca.solve((ca.diag(state) + ca.DM([[1, 2], [3, 4]])).T, ca.solve(unit, ca.sign(state)))
    exact = np.linalg.solve([[2, 3], [2, 2]], np.linalg.solve([[1, 0], [2, 1]], [1, -1]))
    assert_allclose(Model(states=state, dynamics=rates).dynamics(0, [1, -2], [], []).full().ravel(), exact)


def test_powers_of_a_state_that_starts_at_zero():
    found = sampled(model_of(a, x**b + ca.sqrt(ca.fmax(x - 9, 0))), [1, 2], [1], (0, 0))
    assert_allclose(found.jacobian[0, 1], [2 / 3, -1 / 9], rtol=1e-7)


def test_a_step_in_the_input_or_a_dose_does_not_move_with_the_threshold():
    held = sampled(model_of(a * (u > b), inputs=[u]), [2, 1], [3], input=Signal([0, 1], [0, 5], "hold"))
    dosed = sampled(model_of(a * (x > b)), [2, 1], [3], doses=[Dose(1, "x", 5)])
    assert_allclose([held.jacobian.ravel(), dosed.jacobian.ravel()], [[2, 0], [2, 0]], atol=1e-9)


def test_an_input_that_comes_to_rest_on_the_switch():
    found = sampled(model_of(a * ca.sign(u), inputs=[u]), [2, 1], [3], input=Signal([0, 1, 3], [1, 0, 0]))
    assert found.outputs.item() == pytest.approx(2)


@pytest.mark.parametrize("engine", ["native", "hidden", "interpreted"], indirect=True)
def test_a_branch_that_ends_at_its_switch():
    """A tank drains through an orifice until t = 1 / a, and fills from t = b."""
    model = model_of(ca.if_else(x > 0, -2 * a * ca.sqrt(x), 0), (t > b) * 1)
    motion = simulate(model, [1, 2], Experiment(initial_state=[1, 0], duration=3))
    assert_allclose(motion.state([0.5, 1.5, 3]), [[0.25, 0], [0, 0], [0, 1]], atol=1e-8)


def test_a_level_that_is_undefined_where_it_does_not_matter():
    found = sampled(model_of(a, ca.if_else(ca.log(x) > 0, b, 0)), [1, 2], [3], (-1, 0))
    assert_allclose(found.jacobian[0, 1], [4, 1], rtol=1e-8)


@pytest.mark.parametrize("level", [ca.sin(40 * t), ca.sin(40 * x), ca.sin(40 * u)], ids=["time", "state", "input"])
def test_brief_visits_within_one_step(level):
    found = sampled(model_of(1, a * (level > b), inputs=[u]), [1, 0.9999], [np.pi], (0, 0), input=RAMP)
    assert_allclose(found.outputs[0, 1], np.arccos(0.9999), rtol=1e-6)
    assert_allclose(found.jacobian[0, 1, 1], -1 / np.sqrt(1 - 0.9999**2), rtol=1e-5)


def test_a_stiff_state_that_settles_on_a_kink():
    model = model_of(-a * x, ca.fmax(x, 0) ** 1.5 - b * v)
    found = sampled(model, [1e5, 1], [50, 1000], (1, 1))
    assert_allclose(found.outputs, 0, atol=1e-9)


def test_feedback_moves_a_crossing_but_not_with_the_unknowns():
    """Under the law u = x the rate doubles at x = b. To the sensitivities, that is a given input passing b."""
    extended = extend(model_of(a * (1 + (u > b)), inputs=[u]), 1)
    point = (extended.t, extended.state, ca.SX(0, 1), extended.p)
    kernel = Kernel(*point, extended.rate, across=extended.across(), law=(extended.u, extended.x))
    outcome = Integrator(kernel, np.ones(3)).run(
        Pass(Schedule.across(0, 3), np.zeros(3), [], np.array([2, 1.0]), 1e-10)
    )
    assert_allclose(outcome.end, [11, 5.5, -1], rtol=1e-9)
    assert_allclose(outcome.crossings, [0.5], rtol=1e-9)


def test_a_backward_pass_finds_the_same_crossings():
    kernel = Kernel(t, x, u, b, ca.floor(u) * (t < b))
    task = Pass(Schedule.across(0, 3.5).reversed(), np.zeros(1), [RAMP], np.array([2.5]), 1e-10, stored=1)
    outcome = Integrator(kernel, np.ones(1)).run(task)
    assert_allclose(outcome.crossings[outcome.crossings > 0], [1, 2, 2.5, 3])
    assert_allclose(outcome.curve([0, 1.5, 2, 3])[:, 0], [-2, -1.5, -1, 0], atol=1e-10)


def test_what_the_switches_depend_on():
    def switches(rate):
        return switches_of(Model(states=x, inputs=u, parameters=a, settings=c, time=t, dynamics=rate))

    assert not switches(ca.fmax(x, u) + ca.fabs(t - a) + ca.if_else(a > c, x, 1))
    assert switches(ca.sign(u)) == switches(x > 1) == Switches(states_or_inputs=True)
    assert switches((t > a) + ca.floor(t)) == Switches(parameters=True, time=True)
    assert switches(x * (t > c)) == Switches(settings=True)
    assert extend(model_of(a * ca.sin(x) + b * ca.cos(t)), 1).kernel.switches is None


def test_a_switch_that_cannot_be_seen_gets_a_notice():
    state, p = ca.MX.sym("x"), ca.MX.sym("p")
    inner = ca.integrator("inner", "cvodes", {"x": x, "p": a, "ode": ca.sign(x - a)}, 0, 1)
    with pytest.warns(FimWarning, match="holds an if_else"):
        extend(Model(states=state, parameters=p, dynamics=inner(x0=state, p=p)["xf"]), 1)


def test_an_error_in_a_callback_is_named(capsys):
    class Table(ca.Callback):
        def eval(self, arguments):
            if arguments[0] < 0.8:
                raise ValueError("outside the table")
            return [-arguments[0]]

    table, state = Table(), ca.MX.sym("x")
    table.construct("table", {"enable_fd": True})
    with (
        pytest.raises(IntegrationError, match="ValueError: outside the table"),
        warnings.catch_warnings(action="ignore"),
    ):
        simulate(Model(states=state, dynamics=table(state)), [], Experiment(initial_state=[1], duration=2))
    assert "in eval" in capsys.readouterr().err  # The traceback of the callback, which CasADi prints.
