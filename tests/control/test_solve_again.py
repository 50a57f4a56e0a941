"""Solving again gives what a fresh solve of the same numbers gives, in fewer steps."""

import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.systems import symbols

x, v, u, k, goal, t = symbols("x v u k goal t")
MODEL = cf.Model(
    states=[x, v], inputs=u, parameters=k, settings=goal, time=t, dynamics=[v, u - k * ca.sin(x)], outputs=x
)
TASK = {"running_cost": (x - goal) ** 2 + 0.01 * u**2, "input_bounds": (-3, 3), "constraints": [v <= 0.8]}


def experiment(**changes):
    return cf.Experiment(**{"initial_state": [0, 0], "duration": 2, "settings": {"goal": 1}} | changes)


CASES = {
    "a spline": ({}, {}),
    "steps": ({}, {"hold": np.arange(20) / 10}),
    "rate bounds": ({}, {"input_rate_bounds": (-20, 20)}),
    "a soft limit": ({}, {"constraints": None, "running_cost": TASK["running_cost"] + 50 * ca.fmax(0, v - 0.8)}),
    "a window that a setting places": ({}, {"constraints": [v <= ca.if_else(t > goal / 2, 0.5, np.inf)]}),
    "a limit that steps with a state": ({}, {"constraints": [v <= ca.if_else(x > 0.5, 0.5, 0.8)]}),
    "a waypoint": ({}, {"constraints": [cf.At(1, x == 0.4)]}),
    "a free duration": (
        {"duration": cf.Free(2, 0.5, 5)},
        {"final_constraints": [x == goal, v == 0], "running_cost": 1 + u**2},
    ),
    "scenarios": ({}, {"scenarios": [[0.5], [1.5]]}),
    "L-BFGS": ({}, {"method": "lbfgs"}),
}


@pytest.mark.parametrize("shift", [0, 0.1])
@pytest.mark.parametrize("case", CASES)
def test_it_ends_where_a_fresh_solve_does(case, shift):
    changes, options = CASES[case]
    first = cf.optimize(MODEL, [1], experiment(**changes), **TASK | options)
    before, numbers = first.trajectory.state(1.0), {"initial_state": [0.01, 0.25], "settings": {"goal": 1.05}}
    again = first.solve_again(parameters=[1.1], shift=shift, **numbers)
    fresh = cf.optimize(MODEL, [1.1], experiment(**changes, **numbers), **TASK | options)
    assert again.converged and fresh.converged and again.cost == pytest.approx(fresh.cost, rel=2e-4)
    assert len(again.history) <= len(fresh.history) or case == "a limit that steps with a state"
    assert again.experiment.settings == {"goal": 1.05} and list(again.trajectory.parameters) == [1.1]
    np.testing.assert_array_equal(first.trajectory.state(1.0), before)


def test_the_start_is_the_result_moved_earlier():
    first = cf.optimize(MODEL, [1], experiment(), hold=np.arange(20) / 10, **TASK)
    again, times = first.solve_again(initial_state=first.trajectory.state(0.2), shift=0.2), np.arange(20) / 10 + 0.05
    np.testing.assert_allclose(again.initial_trajectory.input(times), first.experiment.input(times + 0.2), atol=1e-5)


@pytest.mark.parametrize("hold", [None, np.arange(20) / 10], ids=["spline", "steps"])
def test_a_noisy_loop_on_an_unstable_plant_never_fails_and_its_mesh_stays_small(hold):
    cost = (x - goal) ** 2 + 0.01 * u**2 + 100 * ca.fmax(0, v - 0.3)
    plan = cf.optimize(
        MODEL, [-9], experiment(settings={"goal": 0.1}), running_cost=cost, input_bounds=(-9, 9), hold=hold
    )
    generator, first = np.random.default_rng(0), plan.history[-1].pieces
    for step in range(25):
        measured = plan.trajectory.state(0.1) + generator.normal(0, 0.01, 2)
        plan = plan.solve_again(initial_state=measured, settings={"goal": 0.1 + 0.02 * step}, shift=0.1)
        assert plan.converged and plan.history[-1].pieces <= 4 * first
    assert plan.trajectory.state(0)[0] == pytest.approx(0.58 / (1 + 0.01 * 9**2), abs=0.05)


def test_a_design_of_two_experiments():
    runs = [experiment(input=level, sample_times=cf.Free([1.0, 2.0])) for level in (0.5, -0.3)]
    options = {
        "running_cost": goal * (u**2 + 0.1 * ca.fabs(u)),
        "constraints": [cf.During(1, 2, x <= 0.4)],
        "prior": 0.1,
    }
    first = cf.design(MODEL, [1], runs, **options)
    again = first.solve_again(parameters={"k": 1.2}, settings=[{"goal": 1.1}, {"goal": 0.9}], initial_state=[0.05, 0])
    changed = [
        experiment(
            initial_state=[0.05, 0], input=each.input, sample_times=cf.Free(each.sample_times), settings={"goal": level}
        )
        for each, level in zip(again.experiments, (1.1, 0.9), strict=True)
    ]
    assert isinstance(again, cf.Design) and again.converged
    assert again.cost == pytest.approx(cf.design(MODEL, [1.2], changed, **options).cost, rel=3e-4)
    assert again.information.matrix == pytest.approx(
        cf.information(MODEL, [1.2], list(again.experiments)).matrix, rel=1e-6
    )


def test_what_was_free_stays_at_a_number_that_it_is_given():
    start = experiment(initial_state=[0, cf.Free(0, -1, 0.5)], settings={"goal": cf.Free(1, 0.5, 2)})
    first = cf.optimize(MODEL, [1], start, **TASK)
    half = first.solve_again(settings={"goal": 1})
    whole = pickle.loads(pickle.dumps(half)).solve_again(initial_state={"x": 0, "v": 0})
    assert (first.experiment.settings["goal"], half.experiment.initial_state[1]) == pytest.approx((0.5, 0.5))
    assert whole.cost == pytest.approx(cf.optimize(MODEL, [1], experiment(), **TASK).cost, rel=1e-4)


def test_it_goes_on_from_a_solve_that_was_cut_short():
    short = cf.optimize(MODEL, [1], experiment(), callback=lambda step: next(iter(range(2 - step.iteration))), **TASK)
    assert short.status is cf.Status.STOPPED
    assert short.solve_again().cost == pytest.approx(cf.optimize(MODEL, [1], experiment(), **TASK).cost, rel=1e-4)


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"shift": -0.1}, "shift must be one time between 0 and the duration, 2"),
        ({"shift": 3}, "shift must be one time"),
        ({"settings": {"aim": 1}}, "aim"),
        ({"settings": {"goal": cf.Free(1)}}, "takes numbers, not Free"),
        ({"initial_state": [1, 2, 3]}, "initial_state must have 2 values"),
        ({"initial_state": [[0, 0], [0, 0]]}, "lists 2 values, but the result has 1"),
        ({"initial_state": [0, np.nan]}, "initial_state"),
        ({"initial_state": [0, 0.81]}, "make it soft"),
        ({"parameters": [1, 2]}, "parameters"),
    ],
)
def test_bad_numbers_are_named(numbers, message):
    with pytest.raises(cf.FimError, match=message):
        cf.optimize(MODEL, [1], experiment(), **TASK).solve_again(**numbers)


def test_a_loaded_result_has_its_multipliers_but_cannot_solve_again(tmp_path):
    limits = [cf.During(0.2, 1, v <= 0.8), cf.At(1.5, x == 0.9), v <= ca.if_else(t < 1, np.inf, 2)]
    best = cf.optimize(MODEL, [1], experiment(), **TASK | {"constraints": limits})
    cf.save(best, tmp_path / "plan.json")
    loaded = cf.load(tmp_path / "plan.json")
    assert str(loaded) == str(best) and "from t = 0.2 to 1" in str(loaded)
    assert [(each.times, each.multiplier) for each in loaded.constraints] == [
        (each.times, each.multiplier) for each in best.constraints
    ]
    np.testing.assert_array_equal(loaded.costate([0.3, 1.7]), best.costate([0.3, 1.7]))
    with pytest.raises(cf.FimError, match="A loaded result cannot solve again"):
        loaded.solve_again()
