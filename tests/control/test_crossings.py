"""The gradient is exact across switches and kinks."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.control.projection.adjoint import Adjoint
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Smoothing

t, x, v, u, a, b, level = map(ca.SX.sym, ["t", "x", "v", "u", "a", "b", "level"])
FORCES = {
    "friction": b * ca.sign(v),
    "contact": 10 * ca.fmax(x - b - level, 0),
    "lag": -2 * u * (t > b + level),
    "threshold on the input": x * (u > b + level),
}


class Reached(Exception):
    """With a projector, and the arguments of its call."""


@pytest.mark.filterwarnings("ignore:running_cost may have a kink")
@pytest.mark.parametrize(("name", "times"), [(name, np.arange(1, 8) / 2) for name in FORCES] + [("friction", None)])
def test_against_finite_differences(name, times, monkeypatch):
    dynamics = [v, u - a * x - FORCES[name]]
    model = cf.Model(states=[x, v], inputs=u, parameters=[a, b], settings=level, time=t, dynamics=dynamics, outputs=x)
    settings, wave = {"level": cf.Free(0.05, 0, 0.2)}, lambda t: 0.1 + 0.2 * np.sin(2 * t)
    start = cf.Experiment(initial_state=[1, 0.1], duration=4, input=wave, settings=settings, sample_times=times)

    def stop_at_a_spline(projector, index, decision, *arguments, project=Projector.__call__, **options):
        if decision.given:
            return project(projector, index, decision, *arguments, **options)
        raise Reached(projector, decision)

    with monkeypatch.context() as patch, pytest.raises(Reached) as reached:
        patch.setattr(Projector, "__call__", stop_at_a_spline)
        cf.design(model, [4, 0.1], start, running_cost=u**2 + (x > 0.3))
    projector, decision = reached.value.args
    weights = np.array([[1.0, 0.2], [0.2, 0.1]])

    def cost(change):
        static, coefficients = decision.static + change[:1], decision.coefficients + change[1:, None]
        rollout = projector(0, replace(decision, static=static, coefficients=coefficients), 1e-11, Smoothing())[0]
        return rollout.cost + np.vdot(weights, rollout.gram)

    gradient = Adjoint()(projector(0, decision, 1e-11, Smoothing())[0], 1.0, weights, 1e-10).unknowns
    for step in 1e-4 * np.random.default_rng(0).normal(size=(3, len(gradient))):
        assert gradient @ step == pytest.approx((cost(step) - cost(-step)) / 2, abs=1e-7 * np.linalg.norm(gradient))
