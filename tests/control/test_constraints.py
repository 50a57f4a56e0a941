"""Constrained problems with closed-form answers, each confirmed by a replay."""

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.replay import replay
from tests.systems import dense, double_integrator, pendulum, symbols

SYSTEM = double_integrator()
x, v, u = SYSTEM.x, SYSTEM.v, SYSTEM.u
TIMES = dense(1)


def solve(initial_state=(0, 0), input=None, size=1.0, **options):
    start = cf.Experiment(initial_state=initial_state, duration=1, input=input)
    best = cf.optimize(SYSTEM.model, [], start, **options)
    assert best.converged
    return best, replay(SYSTEM.model, [], best.experiment, atol=1e-12 * size).state(TIMES)


@pytest.mark.parametrize("method", ["lbfgs", "gradient"])
def test_a_move_from_rest_to_rest(method):
    best, states = solve(running_cost=u**2 / 2, final_constraints=[x == 1, v == 0], method=method)
    assert best.cost == pytest.approx(6, rel=3e-4)
    np.testing.assert_allclose(states[-1], [1, 0], atol=1e-4)


def test_bryson_and_denhams_problem():
    best, states = solve([0, 1], running_cost=u**2 / 2, constraints=[x <= 1 / 9], final_constraints=[x == 0, v == -1])
    assert best.cost == pytest.approx(4, rel=5e-4)
    assert states[:, 0].max() <= 1.001 / 9
    assert [constraint.active for constraint in best.constraints] == [True] * 3
    assert best.constraints[0].reached == pytest.approx(states[:, 0].max(), rel=1e-6)


def test_bang_bang_keeps_its_bounds_exactly_from_a_start_outside_them():
    best, states = solve(input=5.0, final_cost=-x, input_bounds=(-1, 1), final_constraints=[v == 0])
    assert np.abs(best.experiment.input(TIMES)).max() <= 1
    assert states[-1, 0] == pytest.approx(0.25, rel=3e-4)


@pytest.mark.parametrize("limit", [[u <= 1], [ca.fabs(u) <= 1], [ca.logic_and(u >= -1, u < 1)], u <= 1])
def test_a_constraint_on_an_input_alone_holds_exactly(limit):
    best, _ = solve(running_cost=(u - 2) ** 2, constraints=limit)
    assert best.experiment.input(TIMES).max() <= 1
    assert best.cost == pytest.approx(1)


def test_an_idle_inequality_changes_nothing_and_a_binding_one_is_met():
    idle, _ = solve(running_cost=u**2 / 2, final_cost=-x, final_constraints=[x <= 5], constraints=[v >= -3])
    binding, states = solve(running_cost=u**2 / 2, final_constraints=[x >= 1])
    assert idle.cost == pytest.approx(-1 / 6, rel=1e-5) and "Active constraints: none" in repr(idle)
    assert binding.cost == pytest.approx(1.5, rel=3e-4) and "x >= 1 at the end" in repr(binding)
    assert states[-1, 0] >= 1 - 1e-4


def test_a_budget_on_effort():
    best, states = solve(final_cost=-x, integral_constraints=[u**2 <= 3])
    assert states[-1, 0] == pytest.approx(1, rel=2e-4)
    assert replay(SYSTEM.model, [], best.experiment, running_cost=u**2).running_cost <= 3 * (1 + 1e-4)


def test_a_mixed_nonlinear_constraint():
    """At full power, v u = 1, so v = sqrt(1 + 2 t)."""
    best, states = solve([0, 1], final_cost=-v, constraints=[u * v <= 1])
    assert states[-1, 1] == pytest.approx(np.sqrt(3), rel=5e-4)
    assert (best.experiment.input(TIMES)[:, 0] * states[:, 1]).max() <= 1.001


def test_a_held_input_changes_only_at_its_times():
    best, states = solve(running_cost=u**2, final_constraints=[x == 1, v == 0], hold=[0.5])
    np.testing.assert_allclose(best.experiment.input([0, 0.49, 0.5, 1])[:, 0], [4, 4, -4, -4], rtol=1e-3)
    assert best.experiment.input.interpolation == "hold"
    assert states[-1, 0] == pytest.approx(1, abs=1e-4)


def test_a_path_constraint_holds_between_the_steps_of_a_held_input():
    """One step: x = t + u t^2 / 2 peaks inside the interval."""
    best, states = solve([0, 1], running_cost=u**2, constraints=[x <= 0.0123], hold=[])
    assert best.experiment.input(0.5)[0] == pytest.approx(-1 / 0.0246, rel=1e-3)
    assert states[:, 0].max() <= 0.0123 * 1.001


@pytest.mark.parametrize("size", [1e-12, 1e-9, 1e-6, 1e6, 1e9])
def test_constraints_do_not_depend_on_units(size):
    best, states = solve(
        size=size, running_cost=u**2 / 2, final_constraints=[x == size, v == 0], constraints=[v <= 2 * size]
    )
    assert best.cost == pytest.approx(6 * size**2, rel=5e-4)
    np.testing.assert_allclose(states[-1] / size, [1, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"input_bounds": (-1, 1), "final_constraints": [x == 2, v <= 9]}, "x == 2 at the end cannot be met.* 0.5"),
        ({"constraints": [v <= 0.1], "final_constraints": [x >= 1]}, "(v <= 0.1|x >= 1).* cannot be met"),
        ({"constraints": [v <= 0.1, v >= 0.2]}, "v >= 0.2 all along cannot be met"),
        ({"constraints": [x >= 1]}, "x >= 1 all along cannot be met"),
        ({"input_bounds": (1, 2), "integral_constraints": [u**2 <= 0.5]}, "integral of .* cannot be met"),
    ],
)
def test_an_infeasible_problem_names_the_constraint(options, named):
    with pytest.raises(cf.FimError, match=named) as error:
        solve(running_cost=u**2, max_iterations=400, **options)
    assert "v <= 9" not in str(error.value)


def test_constraints_hold_in_every_scenario():
    position, push, gain = symbols("position push gain")
    model = cf.Model(states=[position], inputs=[push], parameters=[gain], dynamics=[gain * push])
    start = cf.Experiment(initial_state=[0], duration=1)
    best = cf.optimize(
        model, [1], start, running_cost=(push - 5) ** 2, constraints=[position <= 1], scenarios=[[0.5], [2]]
    )
    assert best.cost == pytest.approx(4.5**2, rel=1e-3)
    assert best.trajectory.state(1.0)[0] == pytest.approx(0.5, rel=1e-3)


def test_the_worst_case_balances_two_scenarios():
    position, push, gain = symbols("position push gain")
    model = cf.Model(states=[position], inputs=[push], parameters=[gain], dynamics=[gain * push])
    start, options = (
        cf.Experiment(initial_state=[0], duration=1),
        {"final_cost": (position - 1) ** 2, "scenarios": [[1], [3]]},
    )
    assert cf.optimize(model, [1], start, **options).cost == pytest.approx(0.2, rel=1e-5)
    assert cf.optimize(model, [1], start, worst_case=True, **options).cost == pytest.approx(0.25, rel=3e-4)


def test_a_weak_motor_swings_up():
    system = pendulum()
    start, ends = cf.Experiment(initial_state=[0, 0], duration=5), [system.angle == np.pi, system.rate == 0]
    best = cf.optimize(
        system.model, [9.81, 0.1], start, running_cost=system.torque**2, input_bounds=(-3, 3), final_constraints=ends
    )
    assert best.converged and not best.needs_feedback
    assert np.abs(best.experiment.input(dense(5))).max() <= 3
    np.testing.assert_allclose(replay(system.model, [9.81, 0.1], best.experiment).state(5.0), [np.pi, 0], atol=2e-4)


@pytest.mark.parametrize("swings", [10, 25])
def test_a_final_constraint_holds_beyond_the_error_of_a_long_integration(swings):
    position, speed, push = symbols("position speed push")
    model = cf.Model(states=[position, speed], inputs=[push], dynamics=[speed, push - position])
    start = cf.Experiment(initial_state=[1, 0], duration=2 * np.pi * swings)
    best = cf.optimize(model, [], start, running_cost=push**2, final_constraints=[position == 1e-3])
    assert best.converged
    assert best.cost == pytest.approx(0.999**2 / (np.pi * swings), rel=1e-4)
    assert replay(model, [], best.experiment).state(start.duration)[0] == pytest.approx(1e-3, abs=2e-6)


def test_a_start_that_runs_away_does_not_slacken_a_final_constraint():
    state, push = symbols("state push")
    model, start = (
        cf.Model(states=[state], inputs=[push], dynamics=[state + push]),
        cf.Experiment(initial_state=[1], duration=9),
    )
    best = cf.optimize(
        model, [], start, running_cost=push**2, final_constraints=[state == 0], hold=np.arange(0, 9, 0.5)
    )
    assert best.converged and abs(best.trajectory.state(9.0)[0]) < 3e-5
    assert best.cost == pytest.approx(0.5 / np.tanh(0.25), rel=1e-3)


def test_bounds_hold_on_an_unstable_system():
    """The input saturates at -1.5 until x = 1.5 / (1 + sqrt 2), and is the linear regulator's from there."""
    state, push = symbols("state push")
    model, start = (
        cf.Model(states=[state], inputs=[push], dynamics=[state + push]),
        cf.Experiment(initial_state=[1], duration=40),
    )
    best = cf.optimize(
        model, [], start, running_cost=(state**2 + push**2) / 2, input_bounds=(-1.5, 1.5), state_guess=[0]
    )
    gain = 1 + np.sqrt(2)
    growth = 2 * (1.5 - 1.5 / gain)
    saturated = (4.5 * np.log(growth) - 1.5 * (growth - 1) + (growth**2 - 1) / 8) / 2
    assert best.converged and best.needs_feedback
    assert best.cost == pytest.approx(saturated + 1.5**2 / (2 * gain), rel=3e-4)
    assert np.abs(best.experiment.input(dense(40))).max() <= 1.5


def test_a_long_quantity_is_named_by_its_output():
    effort = sum(ca.sin(k * x + u) * v / k**2 for k in range(1, 9)) + u
    model = cf.Model(states=[x, v], inputs=[u], dynamics=[v, u], outputs={"place": x, "effort": effort})
    start = cf.Experiment(initial_state=[0, 0], duration=1)
    best = cf.optimize(model, [], start, running_cost=(u - 1) ** 2, constraints=[effort <= 9, 2 * effort <= 50])
    assert [limit.quantity for limit in best.constraints] == ["effort", "constraints[1]"]
