import numpy as np
import pytest

import casadi_fim as cf
from tests.systems import pendulum


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton"])
@pytest.mark.parametrize("fit_initial_state", [False, True])
def test_a_callback_can_stop_a_fit_as_it_can_a_design(method, fit_initial_state):
    system, seen = pendulum(), []
    experiment = system.start.with_sample_times(np.linspace(0.1, 5, 50))
    run = cf.Recording(experiment, cf.simulate(system.model, system.p, experiment).output(experiment.sample_times))

    def impatient(step):
        seen.append(step)
        if step.iteration == 1:
            raise StopIteration

    fit = cf.estimate(system.model, [8, 0.5], run, None, fit_initial_state, method=method, callback=impatient)
    assert not fit.converged and "callback" in fit.message
    assert len(seen) == 2 and fit.parameters.tolist() == seen[-1].parameters.tolist()
