"""psi and Omega, as the outputs' Jacobian and Hessian show them, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from casadi_fim import Experiment
from casadi_fim.dynamics.sampler import OutputSampler
from tests.dynamics.models import FORCED_PARAMETERS, forced_oscillator, forcing, robertson
from tests.replay import replay

TIMES = np.array([0, 0.7, 2.5, 4])


def differences(function, point, step=1e-4):
    """Central differences in relative steps, along a new last axis."""
    steps = np.diag(step * point)
    return np.stack([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps], axis=-1)


def assert_close(actual, expected, tolerance):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def test_first_derivatives_match_differences_of_scipy(engine):
    model, experiment = forced_oscillator()
    samples = OutputSampler(model, experiment, TIMES)(FORCED_PARAMETERS)

    def observed(p):
        run = replay(model, p, experiment, input=forcing)
        return np.r_[run.output(TIMES), run.state(TIMES[-1:])]

    expected = differences(observed, FORCED_PARAMETERS)
    assert_close(np.r_[samples.outputs, [samples.final_state]], observed(FORCED_PARAMETERS), 1e-7)
    assert_close(samples.jacobian, expected[:-1], 1e-6)
    assert_close(samples.final_jacobian, expected[-1], 1e-6)


def test_second_derivatives_match_differences_of_the_first(engine):
    model, experiment = forced_oscillator()
    first = OutputSampler(model, experiment, TIMES)
    hessian = OutputSampler(model, experiment, TIMES, order=2)(FORCED_PARAMETERS).hessian
    assert_close(hessian, differences(lambda p: first(p, tolerance=1e-12).jacobian, FORCED_PARAMETERS), 1e-5)


def test_a_free_initial_state_on_part_of_the_experiment(engine):
    model, experiment = forced_oscillator()
    sampler = OutputSampler(model, experiment, TIMES[1:3], order=2, free_initial_state=True, span=(0.5, 3.0))
    point = np.r_[FORCED_PARAMETERS, 0.4, -0.6]

    def at(q):
        return sampler(q[:3], q[3:], tolerance=1e-12)

    assert_close(at(point).jacobian, differences(lambda q: at(q).outputs, point), 1e-5)
    assert_close(at(point).hessian, differences(lambda q: at(q).jacobian, point), 1e-5)
    assert_close(at(point).final_jacobian, differences(lambda q: at(q).final_state, point), 1e-5)


def test_a_span_continues_the_whole_experiment(engine):
    model, experiment = forced_oscillator()
    whole = OutputSampler(model, experiment, TIMES)(FORCED_PARAMETERS)
    part = OutputSampler(model, experiment, TIMES[1:], span=(0.7, 4.0))(FORCED_PARAMETERS, whole.states[1])
    assert_close(part.outputs, whole.outputs[1:], 1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_of_a_stiff_model(engine, order):
    model, k = robertson()
    k, experiment = np.array(k), Experiment(initial_state=[1, 0, 0], duration=4)
    lower, samples = OutputSampler(model, experiment, TIMES), OutputSampler(model, experiment, TIMES, order=order)(k)
    if order == 1:
        assert_close(samples.jacobian * k, differences(lambda p: lower(p).outputs, k, 1e-3) * k, 1e-4)
    else:
        expected = differences(lambda p: lower(p).jacobian, k, 1e-3)
        assert_close(samples.hessian * np.outer(k, k), expected * np.outer(k, k), 1e-4)
