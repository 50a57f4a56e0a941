"""Data that fix a product of two gains almost exactly, beside a prior that alone tells the gains apart."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from tests.systems import symbols

x, u, valve, sensor, decay = symbols("x u valve sensor decay")
RUN = cf.Experiment(initial_state=[0], duration=10, input=0.5, sample_times=np.arange(1, 201) / 20)
PRIOR = {"valve": (2, 2), "sensor": (3, 3), "decay": (1, 1)}
ERRORS = np.array([2, 3]) / np.sqrt(2)  # Each gain keeps that share of its prior's deviation.
LIMITS = {"scale": "relative", "input_bounds": (0, 1), "hold": range(10)}


def gains(noise):
    return cf.Model(
        states=[x], inputs=[u], parameters=[valve, sensor, decay], dynamics=[valve * u - decay * x],
        outputs=[sensor * x], noise=noise,
    )  # fmt: skip


@pytest.mark.parametrize("noise", [1e-4, 1e-8])
@pytest.mark.parametrize("options", [{"criterion": "D"}, {"criterion": "A", "interest": ["valve"]}])
def test_a_design_counts_the_prior(noise, options):
    best = cf.design(gains(noise), [2, 3, 1], RUN, prior=PRIOR, **options, **LIMITS)
    assert_allclose(best.standard_errors[:2], ERRORS, rtol=1e-5)


def test_the_best_input_does_not_depend_on_how_precise_the_data_are():
    rough, fine = (
        cf.design(gains(noise), [2, 3, 1], RUN, criterion="D", prior=PRIOR, **LIMITS) for noise in (1e-2, 1e-8)
    )
    assert 1e6 * fine.standard_errors["decay"] == pytest.approx(rough.standard_errors["decay"], rel=1e-3)


def test_a_prior_on_another_parameter_does_not_help():
    with pytest.raises(cf.FimError, match="cannot be identified"):
        cf.design(gains(1e-4), [2, 3, 1], RUN, criterion="D", prior={"decay": (1, 1e-6)}, **LIMITS)


@pytest.mark.parametrize("noise", [1e-5, 1e-7])
def test_a_fit_follows_the_prior_along_the_valley(noise):
    levels = 3 * (1 - np.exp(-RUN.sample_times)) + noise * np.random.default_rng(0).normal(size=200)
    fit = cf.estimate(gains(noise), [2.4, 2.2, 1.1], cf.Recording(RUN, levels), prior=PRIOR)
    assert_allclose(fit.parameters, [2, 3, 1], rtol=1e-3)
    assert_allclose(fit.standard_errors[:2], ERRORS, rtol=1e-3)
