"""Large, stiff problems of the PEtab benchmark collection, compiled."""

import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.dynamics.sampler import OutputSampler


@pytest.mark.filterwarnings("ignore:This PEtab problem has priors")
def test_170_recordings_together_have_their_log_likelihood(shared_data):
    problem = cf.read_petab(shared_data / "petab-large/Raimundez_PCB2020/Raimundez_PCB2020.yaml")
    found = cf.validate(problem.model, problem.parameters, problem.recordings).log_likelihood
    assert found == pytest.approx(-550.036, abs=1e-3)


@pytest.mark.filterwarnings("ignore:This PEtab problem has priors")
def test_sensitivities_of_states_that_start_as_rounding_noise(shared_data):
    """They settle to 1e-23 and then grow, so the first guess at their sensitivities' sizes is far too small."""
    problem = cf.read_petab(shared_data / "petab-large/Isensee_JCB2018/Isensee_JCB2018.yaml")
    values = problem.parameters * 10 ** np.random.default_rng(0).choice([-0.1, 0.1], len(problem.parameters))
    values, run = values.clip(*problem.bounds), problem.recordings[30].experiment
    found = OutputSampler(problem.model, run, run.sample_times)(values).jacobian @ values
    above, below = (cf.simulate(problem.model, values * (1 + h), run).output(run.sample_times) for h in (1e-4, -1e-4))
    np.testing.assert_allclose(found, (above - below) / 2e-4, atol=1e-4 * np.abs(found).max())
