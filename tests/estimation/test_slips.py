"""Easy mistakes, each of which the result or the error has to point to."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import casadi_fim as cf
from tests.estimation.published import recording, symbols

x, u, k = symbols("x u k")
MODEL = cf.Model(states=[x], inputs=[u], parameters=[k], dynamics=[u - k * x], noise=0.01)
TIMES = np.arange(101) / 20
NOISE = np.random.default_rng(0).normal(0, 0.01, len(TIMES))
STEP = recording(TIMES, 1 - np.exp(-TIMES) + NOISE, [0], 1.0)
pytestmark = pytest.mark.filterwarnings("error::casadi_fim.FimWarning")


def test_a_design_is_no_prior():
    best, fit = cf.design(MODEL, [1], STEP.experiment, input_bounds=(0, 1)), cf.estimate(MODEL, [2], STEP)
    for prior in (best, [fit, best]):
        with pytest.raises(cf.FimError, match="Design, which holds no measurements"):
            cf.estimate(MODEL, [1], STEP, prior=prior)
    with pytest.warns(cf.FimWarning, match="only planned"):
        cf.estimate(MODEL, [1], STEP, prior=best.information)
    twice = cf.estimate(MODEL, [1], STEP, prior=fit.information)
    assert twice.standard_errors == pytest.approx(fit.standard_errors / np.sqrt(2))


@pytest.mark.parametrize("wave", [0, 0.05])
def test_intervals_are_the_printed_ones(wave):
    fit = cf.estimate(MODEL, [2], cf.Recording(STEP.experiment, STEP.measurements[:, 0] + wave * np.sin(3 * TIMES)))
    assert fit.recommended == ("robust" if wave else "plain")
    assert [f"{end:.6g}" for end in fit.intervals["k"]] == str(fit).splitlines()[2].split()[-2:]
    assert_array_equal(pickle.loads(pickle.dumps(fit.intervals)).copy()["k"], fit.intervals[0])
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert_array_equal(fit.confidence_intervals(), fit.confidence_intervals(robust=False))
    assert ["fit.intervals" in str(notice.message) for notice in notices] == [True] * bool(wave)


def test_a_smooth_input_that_is_held_by_default():
    def read(values, **options):
        cf.read_recording({"time": TIMES, "x": NOISE, "u": values}, MODEL, initial_state=[0], **options)

    for measured in (np.sin(3 * TIMES), np.round(np.sin(3 * TIMES) + 10 * NOISE, 1)):
        with pytest.warns(cf.FimWarning, match="'u' changes smoothly.*interpolation='linear'"):
            read(measured)
    read(np.sin(3 * TIMES), interpolation="hold")
    read(np.floor(TIMES))
    read(NOISE)


def test_a_forgotten_input():
    fit = cf.estimate(MODEL, [1], recording(TIMES, STEP.measurements, [0]))
    assert "gives no u" in fit.warnings[0] and "never moves" in fit.warnings[0] and "local minimum" not in str(fit)
    assert "at rest" in cf.estimate(MODEL, [1], recording(TIMES, STEP.measurements, [0], 0.0)).warnings[0]
    assert not cf.estimate(MODEL, [2], recording(TIMES, np.exp(-TIMES) + NOISE, [1])).warnings


def test_samples_as_the_input_and_a_fit_as_the_parameters():
    with pytest.raises(cf.FimError, match=r"pass Signal\(times, values\)"):
        cf.simulate(MODEL, [1], STEP.experiment.with_input(np.sin(TIMES)))
    with pytest.raises(cf.FimError, match=r"fit\.parameters"):
        cf.simulate(MODEL, cf.estimate(MODEL, [2], STEP), STEP.experiment)


@pytest.mark.parametrize("noise", ["pooled", "per_output", "process"])
def test_a_sum_of_squares_that_says_nothing_is_not_printed(noise):
    assert ("sum of squares" in str(cf.estimate(MODEL, [2], STEP, noise=noise))) == (noise == "pooled")
