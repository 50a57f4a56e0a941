"""Algorithm 1 of Wilson, Schultz and Murphey: gradient or exact Newton steps, with an Armijo search.

With r the weighted errors of the outputs, beta = r'r / 2 has the gradient Gamma' r and the Hessian
Gamma' Gamma + sum_i r_i d2(y_i). The gradient step is taken with each unknown scaled by its influence on the outputs,
so that it does not depend on units.
"""

import numpy as np

from casadi_fim.estimation.descents.descent import (
    Descent,
    Log,
    converged,
    moved,
    natural_sizes,
    negligible_decrease,
    resolution,
    room,
    stalled,
)
from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.likelihood.losses import terms_of
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 40


def descend_by_line_search(point: Point, log: Log, tolerance: float) -> Descent:
    """Takes Newton steps where `point` has second derivatives and its Hessian is positive definite."""
    log.begin(point)
    while True:
        model = Linearisation(point, natural_sizes(point))
        promised = model.decrease(model.step(0.0, *room(point)))
        if promised <= negligible_decrease(point, tolerance):
            return converged(model, promised, tolerance)
        if not log.remaining:
            return log.exhausted(point)
        for stage, direction in _directions(model):
            if (trial := _armijo(point, direction, model.sizes, stage == "newton")) is not None:
                point, log.stage = trial, stage
                log.add(point)
                break
        else:
            return stalled(model, promised, tolerance)


def hessian(point: Point) -> Array:
    """That of half the objective, for single shooting with second derivatives.

    It is exact for least squares. A noise that varies, and a filter, contribute their expected curvature.
    """
    problem, count, total = point.shooting.problem, point.shooting.count, np.zeros((point.shooting.size,) * 2)
    pulls = terms_of(problem.loss, point.errors, problem.censored).pull / point.scales
    total[:count, :count] = point.parameter_rows[:, :-1].T @ point.parameter_rows[:, :-1]
    for segment, forecast, block in zip(point.shooting.segments, point.forecasts, point.blocks, strict=True):
        places = np.ix_(*[np.r_[:count, segment.place]] * 2)
        total[places] += block[:, :-1].T @ block[:, :-1]
        if forecast.curvatures is not None:
            curvature = np.einsum("sj,sjab->ab", pulls[segment.rows], forecast.curvatures)
            total[places] += segment.columns(segment.columns(curvature, count).T, count)
    return total


def _directions(model: Linearisation) -> list[tuple[str, Array]]:
    """The directions to try, in order. They leave alone a parameter that presses on its bound."""
    point, problem = model.point, model.point.shooting.problem
    gradient, scale, count = point.gradient, nonzero_sizes(point.influences), point.shooting.count
    moving = point.influences > 0
    moving[:count] &= np.where(gradient[:count] > 0, point.parameters > problem.low, point.parameters < problem.high)
    steepest = -gradient / scale**2 * moving
    slope = gradient @ steepest
    curvature = -2 * slope - model.decrease(steepest)
    directions = [("gradient", steepest * -slope / curvature)] if curvature > 0 else []
    if point.shooting.order == 2 and moving.any():
        balanced = (hessian(point) / np.outer(scale, scale))[np.ix_(moving, moving)]
        if np.linalg.eigvalsh(balanced)[0] > 1e-12:
            newton = np.zeros_like(gradient)
            newton[moving] = -np.linalg.solve(balanced, (gradient / scale)[moving])
            directions.insert(0, ("newton", newton / scale))
    return directions


def _armijo(point: Point, direction: Array, sizes: Array, is_newton: bool) -> Point | None:
    step = direction / max(1.0, np.abs(direction / sizes).max())
    # Newton's last full steps gain less than the cost can show.
    slack = resolution(point) if is_newton else 0.0
    for _ in range(_MOST_HALVINGS):
        unknowns = moved(point, step)
        slope = 2 * point.gradient @ (unknowns - point.unknowns)
        trial = point.shooting.attempt(unknowns, point.accuracy) if slope < 0 else None
        if trial is not None and trial.objective < point.objective + _SUFFICIENT_DECREASE * slope + slack:
            return trial
        step, slack = step / 2, 0.0
    return None
