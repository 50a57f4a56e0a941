"""A model whose outputs are linear in its unknowns, so that linear algebra gives every exact answer."""

import numpy as np

import casadi_fim as cf
from tests.estimation.published import recording, symbols


def falling(noise_covariance=None):
    """height = h0 + v0 t + pull t^2 / 2 + jerk t^3 / 6, and its rate."""
    t, height, speed, pull, jerk = symbols("t height speed pull jerk")
    return cf.Model(
        states=[height, speed],
        parameters=[pull, jerk],
        dynamics=[speed, pull + jerk * t],
        time=t,
        noise_covariance=noise_covariance,
    )


def regressors(times):
    """(samples, outputs, [pull, jerk, h0, v0])."""
    one = np.ones_like(times)
    return np.array([[times**2 / 2, times**3 / 6, one, times], [times, times**2 / 2, 0 * one, one]]).transpose(2, 0, 1)


def drop(times, seed=0, noise=0.1, start=(0, 0), truth=(-9.8, 2)):
    errors = np.random.default_rng(seed).normal(size=(len(times), 2)) * noise
    return recording(times, regressors(times) @ [*truth, *start] + errors, [0, 0])


def least_squares(rows, values):
    """The solution, the residual sum of squares, and the inverse of rows' rows."""
    solution = np.linalg.lstsq(rows, values)[0]
    return solution, ((values - rows @ solution) ** 2).sum(), np.linalg.inv(rows.T @ rows)
