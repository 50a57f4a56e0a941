import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_discrete_are

import casadi_fim as cf
from tests.replay import replay
from tests.systems import double_integrator, pendulum, symbols

METHODS = ["lbfgs", "gradient"]
RICCATI = solve_continuous_are(np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]]), np.diag([1.0, 0]), [[0.04]])


def regulator_problem(**options):
    system = double_integrator()
    costs = {
        "running_cost": (system.x**2 + 0.04 * system.u**2) / 2,
        "final_cost": ca.bilin(RICCATI, system.model.states) / 2,
    }
    return (
        cf.optimize(system.model, [], cf.Experiment(initial_state=[2, 0], duration=2), **costs | options),
        system,
        costs,
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_linear_regulator_has_its_closed_form_cost(method):
    best, system, costs = regulator_problem(method=method)
    again = replay(system.model, [], best.experiment, **costs)
    assert best.converged and not best.needs_feedback
    assert best.cost == pytest.approx(1.2649110641, rel=1e-5)
    assert best.cost == pytest.approx(again.running_cost + again.final_cost, rel=1e-7)
    times = np.linspace(0, 2, 9)
    np.testing.assert_allclose(best.trajectory.state(times), again.state(times), atol=1e-7)
    assert best.gain(0.5).shape == (1, 2) and best.gain(times).shape == (9, 1, 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("guess", [[0], 0, lambda t: np.exp(-t), None])
def test_feedback_reaches_an_unstable_optimum_and_replays_it(method, guess):
    x, u = symbols("x u")
    model = cf.Model(states=[x], inputs=[u], dynamics=[x + u])
    start = cf.Experiment(initial_state=[1], duration=40)
    best = cf.optimize(model, [], start, running_cost=(x**2 + u**2) / 2, state_guess=guess, method=method)
    assert best.converged and best.needs_feedback and "feedback" in best.message
    assert best.cost == pytest.approx((1 + np.sqrt(2)) / 2, rel=1e-5)
    assert best.gain(10.0)[0, 0] == pytest.approx(1 + np.sqrt(2), rel=1e-4)

    def closed_loop(t, y):
        input = (best.experiment.input(t) + best.gain(t) @ (best.trajectory.state(t) - y[:1]))[0]
        return [y[0] + input, (y[0] ** 2 + input**2) / 2]

    assert solve_ivp(closed_loop, (0, 40), [1, 0], rtol=1e-8, atol=1e-10).y[1, -1] == pytest.approx(best.cost, rel=1e-5)


def test_a_start_that_blows_up_asks_for_a_state_guess_which_then_helps():
    x, u = symbols("x u")
    model, start = cf.Model(states=[x], inputs=[u], dynamics=[x**2 + u]), cf.Experiment(initial_state=[1], duration=10)
    with pytest.raises(cf.FimError, match=r"blows? up.*state_guess"):
        cf.optimize(model, [], start, running_cost=(x**2 + u**2) / 2)
    best = cf.optimize(model, [], start, running_cost=(x**2 + u**2) / 2, state_guess=[0])
    # Hamilton-Jacobi-Bellman: V' = x^2 + x sqrt(x^2 + 1).
    assert best.cost == pytest.approx(1 / 3 + (2**1.5 - 1) / 3, rel=1e-5)


def test_a_state_guess_that_cannot_be_held_is_set_aside_with_a_notice():
    x, u = symbols("x u")
    model = cf.Model(states=[x], inputs=[u], dynamics=[u - 1 - ca.log(x)])
    start = cf.Experiment(initial_state=[1], duration=1, input=1)
    with pytest.warns(cf.FimWarning, match="state_guess"):
        best = cf.optimize(model, [], start, running_cost=(u - 1) ** 2 + (x - 1) ** 2, state_guess=[0])
    assert best.cost < 1e-12


@pytest.mark.parametrize("weight", [3, 10, 30])
@pytest.mark.parametrize("push", [0, 1, 12])
def test_a_swing_up_turns_to_feedback_by_itself_and_does_not_stop_on_the_way(weight, push):
    system = pendulum()
    cost = 0.05 * system.torque**2 + weight * (system.angle - np.pi) ** 2 + 0.1 * system.rate**2
    start = cf.Experiment(initial_state=[0, 0], duration=10, input=cf.Signal([0, 1], [push, 0]))
    best = cf.optimize(system.model, [9.81, 0.1], start, running_cost=cost)
    assert best.converged and best.needs_feedback
    np.testing.assert_allclose(best.trajectory.state(np.linspace(4, 9, 20))[:, 0], np.pi, atol=1e-2)


def test_a_held_input_swings_up_too_and_says_that_it_needs_feedback():
    system = pendulum()
    cost = 0.05 * system.torque**2 + 30 * (system.angle - np.pi) ** 2 + 0.1 * system.rate**2
    start = cf.Experiment(initial_state=[0, 0], duration=15, input=1)
    best = cf.optimize(system.model, [9.81, 0.1], start, running_cost=cost, hold=np.arange(60) / 4)
    assert best.converged and best.needs_feedback
    np.testing.assert_allclose(best.trajectory.state(np.linspace(6, 14, 20))[:, 0], np.pi, atol=1e-2)


@pytest.mark.parametrize("duration", [8, 12])
def test_a_held_input_to_an_unstable_system_has_the_discrete_regulators_cost(duration):
    x, u = symbols("x u")
    model, step = cf.Model(states=[x], inputs=[u], dynamics=[x + u]), 0.25
    start = cf.Experiment(initial_state=[1], duration=duration)
    best = cf.optimize(model, [], start, running_cost=x**2 + u**2, hold=np.arange(0, duration, step), tolerance=1e-8)
    once, twice = np.expm1(step), np.expm1(2 * step) / 2  # The integrals of exp(t) and exp(2 t) over a step.
    weights = [[twice]], [[twice - 2 * once + 2 * step]]
    expected = solve_discrete_are([[1 + once]], [[once]], *weights, s=[[twice - once]]).item()
    assert best.converged and best.cost == pytest.approx(expected, rel=1e-5)


def test_growth_from_a_few_cells_is_not_taken_for_instability():
    cells, light, rate = symbols("cells light rate")
    model = cf.Model(states=[cells], inputs=[light], parameters=[rate], dynamics=[rate * light * cells])
    start = cf.Experiment(initial_state=[1e-8], duration=20, input=0.9)
    best = cf.optimize(model, [1], start, running_cost=light**2, input_bounds=(0, 1), final_constraints=[cells == 1])
    assert best.converged and not best.needs_feedback
    assert best.cost == pytest.approx(np.log(1e8) ** 2 / 20, rel=1e-4)


def test_a_start_at_a_maximum_is_not_taken_for_an_optimum():
    x, u = symbols("x u")
    model, start = cf.Model(states=[x], inputs=[u], dynamics=[u]), cf.Experiment(initial_state=[0], duration=1)
    best = cf.optimize(model, [], start, running_cost=u**2, final_cost=(x**2 - 1) ** 2)
    assert best.cost == pytest.approx(0.75, rel=1e-5)


def test_a_cost_that_can_reach_zero_or_below_converges():
    system, start = double_integrator(), cf.Experiment(initial_state=[0, 0], duration=1, input=1.0)
    exact = cf.optimize(system.model, [], start, running_cost=(system.u - 3) ** 2)
    negative = cf.optimize(system.model, [], start, running_cost=system.u**2 / 2, final_cost=-system.x)
    assert exact.converged and exact.cost < 1e-9
    assert negative.converged and negative.cost == pytest.approx(-1 / 6, rel=1e-5)


@pytest.mark.parametrize("form", ["function", "signal", "trajectory"])
def test_a_tracking_cost_is_its_expression(form):
    system = pendulum()
    times = np.linspace(0, 5, 400)
    reference = {
        "function": lambda t: [0.1 * t, 0.1],
        "signal": cf.Signal(times, np.c_[0.1 * times, 0.1 + 0 * times]),
        "trajectory": cf.simulate(system.model, [0, 0], cf.Experiment(initial_state=[0, 0.1], duration=5)),
    }[form]
    tracking = cf.TrackingCost(state_weight={"angle": 4.0}, input_weight=0.1, reference=reference)
    best = cf.optimize(system.model, system.p, system.start, running_cost=tracking)
    written = (4 * (system.angle - 0.1 * system.t) ** 2 + 0.1 * system.torque**2) / 2
    assert best.cost == pytest.approx(
        replay(system.model, system.p, best.experiment, running_cost=written).running_cost
    )


def test_mx_models_and_vector_symbols_solve_alike():
    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    model, start = cf.Model(states=x, inputs=u, dynamics=[x[1], u]), cf.Experiment(initial_state=[0, 0], duration=1)
    best = cf.optimize(model, [], start, running_cost=u**2 / 2, final_constraints=[x == [1, 0]])
    assert best.cost == pytest.approx(6, rel=1e-3)


def test_the_callback_sees_each_step_and_can_stop_the_solve():
    seen = []
    best, *_ = regulator_problem(callback=seen.append)
    assert tuple(seen) == best.history
    assert [step.iteration for step in seen] == list(range(len(seen)))
    assert np.all(np.diff([step.cost for step in seen]) <= 1e-5)

    def impatient(step):
        if step.iteration == 2:
            raise StopIteration

    early, *_ = regulator_problem(callback=impatient)
    assert not early.converged and "callback" in early.message
    assert early.cost == pytest.approx(seen[2].cost, rel=1e-4)


def test_running_out_of_iterations_is_not_convergence():
    best, *_ = regulator_problem(max_iterations=2)
    assert not best.converged and "max_iterations" in best.message and "max_iterations" in repr(best)


def test_ctrl_c_in_a_solve_is_not_swallowed():
    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        regulator_problem(callback=interrupt)


def test_a_cost_without_a_floor_does_not_converge():
    system = double_integrator()
    best = cf.optimize(system.model, [], cf.Experiment(initial_state=[0, 0], duration=1), final_cost=system.x)
    assert not best.converged and "input_bounds" in best.message


SYSTEM = pendulum()
BAD_OPTIONS = [
    ({"running_cost": None}, "nothing to optimise"),
    ({"running_cost": lambda x, u: u**2}, "CasADi expression"),
    ({"running_cost": ca.SX.sym("stray")}, "free symbols stray"),
    ({"running_cost": SYSTEM.model.states}, "one expression"),
    ({"running_cost": SYSTEM.torque * float("nan")}, "NaN"),
    ({"running_cost": cf.TrackingCost(state_weight=[1, -1])}, "semidefinite"),
    ({"running_cost": cf.TrackingCost(state_weight={"speed": 1})}, "'speed'"),
    ({"final_cost": ca.log(-1 - SYSTEM.angle**2)}, "final_cost"),
    ({"input_bounds": (1, -1)}, "no room"),
    ({"input_bounds": (0, 1), "constraints": [SYSTEM.torque <= -1]}, "no room"),
    ({"constraints": [SYSTEM.rate]}, "comparison"),
    ({"constraints": [True]}, r"constraints\[0\]"),
    ({"constraints": [SYSTEM.rate == 0]}, "equality"),
    ({"constraints": [SYSTEM.rate <= -np.inf]}, "finite"),
    ({"integral_constraints": [SYSTEM.rate <= SYSTEM.angle]}, "number on one side"),
    ({"hold": 0.5}, "np.arange"),
    ({"hold": [1, 7]}, "between 0 and the duration"),
    ({"scenarios": [[1, 2, 3]]}, r"scenarios\[0\] must have 2"),
    ({"scenarios": []}, "one or more"),
    ({"state_guess": [0, 0, 0]}, "2 states"),
    ({"method": "newton"}, "lbfgs"),
    ({"direction_weights": (1, 1)}, "gradient"),
    ({"method": "gradient", "direction_weights": (1, 0)}, "Rn"),
    ({"starts": 0}, "starts"),
    ({"seed": -1}, "seed"),
    ({"tolerance": 0}, "tolerance"),
    ({"callback": 3}, "callback"),
]


@pytest.mark.parametrize(("options", "cause"), BAD_OPTIONS)
def test_bad_options_name_their_cause(options, cause, capfd):
    with pytest.raises(cf.FimError, match=cause):
        cf.optimize(SYSTEM.model, SYSTEM.p, SYSTEM.start, **{"running_cost": SYSTEM.torque**2} | options)
    assert capfd.readouterr().err == ""


def test_a_model_without_inputs_is_refused():
    (x,) = symbols("x")
    with pytest.raises(cf.FimError, match="no inputs"):
        cf.optimize(cf.Model(states=[x], dynamics=[-x]), [], cf.Experiment(initial_state=[1], duration=1), final_cost=x)
