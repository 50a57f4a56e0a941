"""The paper's estimator: its derivatives against finite differences, and its rates of convergence."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from casadi_fim.estimation.descents.newton import hessian
from casadi_fim.estimation.likelihood.arguments import checked_problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from tests.estimation.published import recording, symbols

TIMES = np.linspace(0.2, 3, 15)


def pendulum():
    angle, rate, k, c = symbols("angle rate k c")
    outputs = [ca.sin(c * angle), k * angle * rate]
    noise = [[0.02, 0.01], [0.01, 0.5]]
    return cf.Model(
        states=[angle, rate],
        parameters=[k, c],
        dynamics=[rate, -k * ca.sin(angle) - c**2 * rate],
        outputs=outputs,
        noise_covariance=noise,
    )


def swing(model):
    experiment = cf.Experiment(initial_state=[1, 0], duration=3, sample_times=TIMES)
    values = cf.simulate(model, [3, 0.7], experiment).output(TIMES) + np.random.default_rng(0).normal(0, 0.3, (15, 2))
    values[3, 0] = np.nan
    return recording(TIMES, values, [1, 0])


@pytest.mark.parametrize("states", [False, ["rate"]])
def test_gradient_and_hessian_match_finite_differences(states):
    model = pendulum()
    shooting = Shooting(checked_problem(model, [2, 1], [swing(model)] * 2, fit_initial_state=states), order=2)
    unknowns = shooting.unknowns(np.array([2.0, 1.0])) + 0.1
    point, steps = shooting.evaluate(unknowns, 1e-12), 1e-4 * np.eye(len(unknowns))
    pairs = [[shooting.evaluate(unknowns + side * step, 1e-12) for side in (1, -1)] for step in steps]
    assert_allclose(point.gradient, [(up.squares - down.squares) / 4e-4 for up, down in pairs], rtol=1e-5)
    assert_allclose(hessian(point), [(up.gradient - down.gradient) / 2e-4 for up, down in pairs], rtol=1e-5, atol=1e-6)


def test_newton_converges_quadratically_and_gradient_descent_to_the_same_place():
    model = pendulum()
    newton, gradient, default = (
        cf.estimate(model, [1.5, 1.5], swing(model), method=m) for m in ("newton", "gradient", "auto")
    )
    for fit in (newton, gradient):
        assert fit.converged
        assert_allclose(fit.parameters, default.parameters, rtol=1e-4)
        assert (np.diff([step.cost for step in fit.history]) < 1e-6).all()
    assert {step.stage for step in gradient.history} == {"gradient"}
    assert {step.stage for step in newton.history[1:]} == {"gradient", "newton"}
    errors = np.array([np.abs(step.parameters / default.parameters - 1).max() for step in newton.history])
    near = np.flatnonzero((errors < 0.05) & (errors > 1e-4))
    assert len(near) and (errors[near + 1] < 20 * errors[near] ** 2).all()
