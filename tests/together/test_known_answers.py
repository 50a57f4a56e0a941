"""Choices at the edges of what is allowed, where the best design has a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from casadi_fim import Dose, Experiment, Free, Model
from tests.together import problems
from tests.together.problems import decay, symbols


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (Free([0]), [1]),  # No range, and a start that teaches nothing.
        ([Free(0, 0, 0.5), Free(2.5, 2, 3), Free(5, 3, 5)], [0.5, 2, 3]),
        (Free([0.1, 0.2, 0.25, 0.3], 0.1, 0.4, spacing=0.1), [0.1, 0.2, 0.3, 0.4]),
        (Free(np.linspace(0, 5, 50), 0, 5), np.ones(50)),
    ],
    ids=["unbounded", "on the ends of windows", "a spacing that just fits", "fifty"],
)
def test_samples_of_a_decay(times, expected):
    best = cf.design(decay(), [1], Experiment(initial_state=[1], duration=5, sample_times=times))
    assert_allclose(best.experiment.sample_times, expected, atol=1e-2)
    assert best.cost == pytest.approx(1 / np.sum((expected * np.exp(-np.array(expected))) ** 2), rel=1e-5)


def test_a_sample_crosses_a_dose_to_reach_the_better_side():
    start = Experiment(initial_state=[1], duration=6, doses=[Dose(3, "x", 5)], sample_times=Free([1], 0, 6))
    size = 1 + 5 * np.exp(3)  # After the dose, the sensitivity is (size t - 3 (size - 1)) exp(-t).
    time = 1 + 3 * (size - 1) / size
    assert cf.design(decay(), [1], start).cost == pytest.approx((size * np.exp(-time)) ** -2, rel=1e-5)


def test_two_doses_each_fill_up_to_the_limit():
    model, doses = decay(), [Dose(0, "x", Free(1, 0, 9)), Dose(1, "x", Free(1, 0, 9)), Dose(1, "x", 0.5)]
    start = Experiment(initial_state=[0], duration=4, doses=doses, sample_times=[2])
    best = cf.design(model, [1], start, constraints=[model.states <= 3])
    assert_allclose([dose.amount for dose in best.experiment.doses], [3, 2.5 - 3 / np.e, 0.5], rtol=1e-4)


def test_a_washout_from_a_steady_state_lasts_one_time_constant():
    best = problems.steady_start_and_free_duration().design()
    assert best.cost == pytest.approx(0.1**2 * np.e / 2, rel=1e-5)


def test_times_a_million_apart_are_both_found():
    x, y, a, b = symbols("x y a b")
    model = Model(states=[x, y], parameters=[a, b], dynamics=[-a * x, -b * y], outputs=[x + y])
    start = Experiment(initial_state=[1, 1], duration=1e4, sample_times=Free([100, 200], 0, 1e4))
    assert cf.design(model, [1e3, 1e-3], start, criterion="D", scale="relative").cost == pytest.approx(np.e**2, 1e-4)


def test_a_parabola_with_no_states_is_sampled_at_both_ends_and_the_middle():
    t, a, b, c = symbols("t a b c")
    model = Model(states=[], dynamics=[], time=t, parameters=[a, b, c], outputs=[a + b * t + c * t**2])
    start = Experiment(initial_state=[], duration=2, sample_times=Free([0.2, 0.5, 1.2], 0, 2))
    assert_allclose(cf.design(model, [1, 1, 1], start, criterion="D").experiment.sample_times, [0, 1, 2], atol=1e-3)


def test_twenty_runs_of_a_saturation_curve_split_evenly():
    s, v, k = symbols("s v k")
    model = Model(states=[], dynamics=[], settings=[s], parameters=[v, k], outputs=[v * s / (k + s)])
    starts = [Experiment(initial_state=[], duration=1, settings={"s": Free(1, 0, 10)}, sample_times=[1])] * 20
    chosen = sorted(run.settings["s"] for run in cf.design(model, [1, 1], starts, criterion="D").experiments)
    assert_allclose(chosen, [10 / 12] * 10 + [10] * 10, rtol=1e-2)


def test_a_sample_just_after_a_dose_is_printed_so():
    x, k, size = symbols("x k size")
    model = Model(states=[x], parameters=[k, size], dynamics=[-k * x])
    start = Experiment(initial_state=[0], duration=6, doses=[Dose(2, "x", size)], sample_times=Free([1, 5], 0, 6))
    best = cf.design(model, [1, 1], start, criterion="D")
    assert best.cost == pytest.approx(np.e, rel=1e-5) and "samples: at just after 2, " in str(best)


@pytest.mark.parametrize("constant", [0, 0.1, 1e3])
def test_a_target_that_the_prior_meets_costs_nothing_whatever_constant_is_added(constant):
    model, start = problems.lag(), Experiment(initial_state=[1], duration=3, input=0.3, sample_times=[1, 2])
    limits = {"target": 10, "input_bounds": (0, 1), "hold": [1]}
    best = cf.design(model, [1, 2], start, prior=np.eye(2), running_cost=model.inputs**2 + constant, **limits)
    assert best.converged and best.cost == pytest.approx(3 * constant, abs=1e-9)


def test_a_limit_on_a_fixed_input_changes_nothing():
    model, start = problems.lag(), Experiment(initial_state=[1], duration=3, input=0.3, sample_times=Free([1, 2]))
    limited = cf.design(model, [1, 2], start, fixed="u", integral_constraints=[model.inputs <= 2])
    assert limited.cost == pytest.approx(cf.design(model, [1, 2], start, fixed="u").cost, rel=1e-5)
