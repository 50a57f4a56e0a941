"""A model for the tests of logs, and the one small run that they all hold."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

import casadi_fim as cf

TIMES, ANGLES, TORQUES = [0, 0.5, 1], [1.5, -2.25, 3.125], [4, 5, 6]


def integrators(outputs=("y",), inputs=("u",), **more):
    """Each output is the integral of the sum of the inputs."""
    states, controls = ([ca.SX.sym(name) for name in names] for names in (outputs, inputs))
    return cf.Model(states=states, inputs=controls, dynamics=[sum(controls, ca.SX(0))] * len(states), **more)


FREE, DRIVEN = integrators(["angle"], []), integrators(["angle"], ["torque"])


def check_run(source, model=FREE, times=TIMES, **options):
    run = cf.read_recording(source, model, initial_state=[0], **options)
    measured = ~np.isnan(run.measurements[:, 0])
    assert_allclose(run.times[measured], times, rtol=1e-12)
    assert_allclose(run.measurements[measured, 0], ANGLES, rtol=0)
    if model is DRIVEN:
        assert_allclose(run.experiment.input(np.array(times) + 0.2).ravel(), TORQUES, rtol=0)
    return run
