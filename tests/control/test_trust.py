"""What makes a solve trustworthy: it keeps to its limits on the way, and it knows when it is done."""

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.random_problems import RandomProblem
from tests.replay import replay
from tests.systems import dense, double_integrator, pendulum, symbols
from tests.textbook import PROBLEMS

SYSTEM = double_integrator()
x, v, u = SYSTEM.x, SYSTEM.v, SYSTEM.u
REST, MOVE = (
    cf.Experiment(initial_state=[0, 0], duration=1),
    {"running_cost": u**2 / 2, "final_constraints": [x == 1, v == 0]},
)


def stop_after(count):
    def callback(step):
        if step.iteration == count:
            raise StopIteration

    return callback


def cooled_reactor(cap, **options):
    """It runs away a little above 350 K."""
    amount, heat, coolant, k, energy, cooling = symbols("amount heat coolant k energy cooling")
    rate = k * ca.exp(-energy * (1 / heat - 1 / 350)) * amount
    model = cf.Model(
        states=[amount, heat], inputs=[coolant], parameters=[k, energy, cooling], noise_covariance=[1e-4, 0.25],
        dynamics=[1 - amount - rate, 350 - heat + 209 * rate + cooling * (coolant - heat)],
    )  # fmt: skip
    start = cf.Experiment(initial_state=[0.877, 324.5], duration=10, input=300.0, sample_times=np.arange(1, 51) / 5)
    limits = {"input_bounds": (280, 320), "constraints": [heat <= cap]}
    return cf.design(model, [1, 8750, 2.09], start, criterion="D", scale="relative", **limits, **options)


@pytest.mark.parametrize("cap", [335, 340])
def test_no_iterate_of_a_design_passes_a_temperature_cap(cap):
    best = cooled_reactor(cap)
    assert best.converged and best.cost <= 2.216e-6
    assert max(step.violation for step in best.history) <= 1e-4
    assert best.trajectory.state(dense(10))[:, 1].max() <= cap + 2e-3
    if not best.needs_feedback:
        assert (
            replay(best.trajectory.model, [1, 8750, 2.09], best.experiment, rtol=1e-8).state(dense(10))[:, 1].max()
            <= cap + 2e-3
        )


@pytest.mark.parametrize("count", [1, 3, 6])
def test_a_stopped_solve_returns_its_best_iterate_within_the_limits(count):
    system = pendulum()
    limits = {"constraints": [ca.fabs(system.angle) <= 0.5], "final_constraints": [system.angle == 0, system.rate == 0]}
    start = system.start.with_input(0)
    best = cf.optimize(
        system.model,
        system.p,
        start,
        running_cost=system.torque**2 - 300 * ca.sin(system.angle) * ca.sin(2 * system.t),
        callback=stop_after(count),
        **limits,
    )
    states = replay(system.model, system.p, best.experiment).state(dense(5))
    assert not best.converged and "callback" in best.message and best.cost < best.initial_cost
    assert np.abs(states[:, 0]).max() <= 0.5001 and np.abs(states[-1]).max() <= 2e-5


def test_a_start_that_meets_its_limits_still_does_on_the_first_mesh():
    mass, swing = ca.SX.sym("mass"), 2 * np.pi / 10
    model = cf.Model(states=[x, v], inputs=[u], parameters=[mass], dynamics=[v, u], outputs=[mass * u + ca.sin(x)])
    start = cf.Experiment(
        initial_state=[0, 0],
        duration=10,
        input=lambda t: swing * (5 * np.sin(5 * swing * t) - 4 * np.sin(4 * swing * t)),
    )
    limits = {"constraints": [ca.fabs(x) <= 1.5, ca.fabs(v) <= 2.1], "final_constraints": [x == 0, v == 0]}
    best = cf.design(model, [1], start, input_bounds=(-6, 6), **limits)
    assert best.history[0].violation <= 1e-5
    assert best.converged and 1 / 360 <= best.cost <= 1.02 / 360  # A square wave's.
    assert "Finer switching would keep paying: about" in best.message


def test_an_optimum_of_zero_is_converged():
    """Aly and Chan's singular problem, solved by u = -sin t."""
    start = cf.Experiment(initial_state=[0, 1], duration=np.pi / 2)
    best = cf.optimize(SYSTEM.model, [], start, running_cost=(v**2 - x**2) / 2, input_bounds=(-1, 1))
    assert best.converged and abs(best.cost) < 1e-6


@pytest.mark.parametrize("constant", [1e6, -2.9537 / 5])
def test_a_constant_in_the_cost_changes_nothing(constant):
    problem = PROBLEMS["van_der_pol_with_a_state_limit"]()
    best = problem.solve(running_cost=problem.options["running_cost"] + constant)
    assert best.converged and best.cost - 5 * constant == pytest.approx(problem.optimum, rel=2e-4)


@pytest.mark.parametrize("seed", range(6))
def test_neither_solving_again_nor_rewording_changes_the_outcome(seed):
    problem, reworded = RandomProblem(seed), RandomProblem(seed, rewritten=True)
    best, other = problem.solve(), reworded.solve()
    again = problem.solve(best.experiment)
    assert best.converged and again.converged and other.converged
    assert [again.cost, other.cost - reworded.offset] == pytest.approx([best.cost] * 2, rel=1e-3)


def test_a_least_time_written_with_a_clock_is_not_called_impossible():
    clock = ca.SX.sym("clock")
    model = cf.Model(states=[x, v], inputs=[u, clock], dynamics=[clock * v, clock * u])
    limits = {"input_bounds": {"u": (-2, 1), "clock": (0.1, None)}, "final_constraints": [x == 300, v == 0]}
    assert cf.optimize(model, [], REST.with_input([0, 1]), running_cost=clock, **limits).cost == pytest.approx(
        30, rel=1e-4
    )


def test_a_step_to_where_the_model_fails_is_only_too_long():
    """x = (1 - t / 2)^2 with no input. Emptying the tank early, as a first step would, gives NaN."""
    model = cf.Model(states=[x], inputs=[u], dynamics=[u - ca.sqrt(x)])
    best = cf.optimize(
        model, [], cf.Experiment(initial_state=[1], duration=1), running_cost=1e-3 * u**2, final_cost=(x - 0.01) ** 2
    )
    assert best.converged and best.trajectory.state(1.0)[0] == pytest.approx(0.01, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_rate_bounds_hold_exactly(method):
    """The input may start anywhere. It falls at its fastest through zero at half time."""
    limits = {"input_bounds": (-1, 1), "input_rate_bounds": (-4, 4), "final_constraints": [v == 0]}
    best = cf.optimize(
        SYSTEM.model, [], REST.with_input(lambda t: np.sin(40 * t)), final_cost=-x, method=method, **limits
    )
    inputs = best.experiment.input(dense(1))[:, 0]
    assert best.converged and -best.cost == pytest.approx(1 / 4 - 1 / 48, rel=1e-4)
    assert np.abs(np.diff(inputs) / np.diff(dense(1))).max() <= 4 and np.abs(inputs).max() <= 1
    assert "rate of u >= -4 all along" in repr(best)


def test_rate_bounds_are_in_real_time_when_the_duration_is_free():
    """From full thrust to full braking at rate 2 takes a time of 1, and loses 1/12 of the distance T^2 / 4."""
    start, limits = (
        cf.Experiment(initial_state=[0, 0], duration=cf.Free(9, 0, 20)),
        {"input_rate_bounds": {"u": (-2, 2)}},
    )
    best = cf.optimize(
        SYSTEM.model, [], start, running_cost=1, input_bounds=(-1, 1), final_constraints=[x == 2, v == 0], **limits
    )
    assert best.cost == pytest.approx(2 * np.sqrt(2 + 1 / 12), rel=1e-4)


@pytest.mark.parametrize("limit", [-1.3 <= (v <= 1.3), (-1.3 <= v) <= 1.3, 1.3 >= (v >= -1.3)])  # noqa: SIM300
def test_a_two_sided_limit_is_honoured(limit):
    best = cf.optimize(SYSTEM.model, [], REST, constraints=[limit], **MOVE)
    assert best.cost == pytest.approx(4 * 1.3**2 / (4.5 * (1 - 1 / 1.3)), rel=1e-4)
    assert sorted((c.relation, c.bound) for c in best.constraints[:2]) == [("<=", 1.3), (">=", -1.3)]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("size", [1, 2])
def test_pythons_chained_comparison_fails_as_troubleshooting_says(kind, size):
    with pytest.raises(RuntimeError, match="truth value") as caught:
        assert -1 <= kind.sym("v", size) <= 1
    assert not isinstance(caught.value, cf.FimError)
    assert kind.__bool__.__module__.startswith("casadi.")


def test_a_limit_that_casadi_has_simplified_away_gets_a_notice():
    with pytest.warns(cf.FimWarning, match="always holds"):
        cf.optimize(SYSTEM.model, [], REST, constraints=[(v**2 >= 0) <= 4], **MOVE)


def test_a_limit_beside_a_switch_that_the_plan_can_move_gets_a_notice_and_exact_figures():
    model = cf.Model(states=[x], inputs=[u], dynamics=[u + ca.if_else(x > 0.5, 1, 0)])
    with pytest.warns(cf.FimWarning, match="switch"):
        start = cf.Experiment(initial_state=[0], duration=1, input=1)
        best = cf.optimize(model, [], start, running_cost=(u - 1) ** 2, final_cost=-x, constraints=[x <= 5])
    assert best.trajectory.state(1.0) == pytest.approx(cf.simulate(model, [], best.experiment).state(1.0), rel=1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"final_constraints": [(v <= 1) == 1]}, "truth of a comparison"),
        ({"constraints": [(v <= 1) <= (x <= 1)]}, "truth of a comparison"),
        ({"constraints": [(v <= 1) <= 2]}, "faces the wrong way"),
        ({"input_rate_bounds": (-1, 1), "hold": [0.5]}, "cannot go with hold"),
        ({"input_rate_bounds": (3, 4), "input_bounds": (-1, 1)}, "drive an input out"),
        ({"fixed": "u"}, "Every input is fixed"),
        ({"fixed": "w"}, "not one of the inputs"),
        ({"starts": 10**9}, "limit is 10,000"),
        ({"hold": np.linspace(0, 1, 10**6)}, "limit is 20,000"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, cause):
    with pytest.raises(cf.FimError, match=cause):
        cf.optimize(SYSTEM.model, [], REST, **MOVE | options)
