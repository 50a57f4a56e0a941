import numpy as np
import pytest

import casadi_fim as cf
from tests.estimation import invented
from tests.estimation.published import recording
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


def test_a_stopped_fit_returns_its_best_point():
    """The model is not exact, so the search goes on to other starts, where it is stopped."""
    case = invented.oscillator()
    times = case.experiment.sample_times[:200]
    run = recording(times, np.exp(-0.2 * times) * np.cos(3 * times) + 0.6 * np.sin(0.7 * times), [1, 0])

    def enough(step):
        if "guess" in step.stage:
            raise StopIteration

    fit = cf.estimate(case.model, [8, 0.3], run, callback=enough)
    assert "guess" in fit.history[-1].stage
    assert fit.cost == pytest.approx(min(step.cost for step in fit.history if step.stage == "single shooting"))
