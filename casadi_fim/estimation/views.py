"""What the plots need from a fit's model: the curve between the samples, and the cost around the estimate."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from casadi_fim.dynamics.sampler import OutputSampler
from casadi_fim.errors import IntegrationError
from casadi_fim.estimation.fit import Fit, problem_of
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.search.multiple_shooting import point_at
from casadi_fim.estimation.search.routes import ROUGH_ACCURACY
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.parallel import map_tasks

_CURVE_POINTS = 1000


def fitted_curve(fit: Fit, index: int) -> tuple[Array, Array]:
    """Times and outputs along one recording: only at its samples, if the fit does not hold its model."""
    recording, nodes = fit.recordings[index], fit.nodes[index]
    if fit.model is None or not recording.times[-1]:
        return recording.times, fit.predictions[index]
    times = np.union1d(np.linspace(0, recording.times[-1], _CURVE_POINTS), recording.times)
    pieces, ends = np.split(times, np.searchsorted(times, nodes[1:, 0])), [*nodes[1:, 0], times[-1]]
    try:
        outputs = [
            OutputSampler(fit.model, recording.experiment, piece, span=(node[0], end))(fit.parameters, node[1:]).outputs
            for piece, node, end in zip(pieces, nodes, ends, strict=True)
        ]
    except IntegrationError:  # Such as the logarithm of a state that starts at zero, before the first sample.
        return recording.times, fit.predictions[index]
    return times, np.concatenate(outputs)


def cost_grid(fit: Fit, pair: list[int], across: Array, up: Array, executor: Executor | None) -> Array:
    """The cost as (up, across) over two parameters, with all else as fitted. NaN where the integration fails."""
    problem = problem_of(fit)
    # Pooled noise does not weight the fit's own cost.
    unit = fit.noise_covariance[0, 0] if fit.noise == "pooled" else 1.0
    row = functools.partial(_cost_row, problem, fit.nodes, pair, across)
    return unit * np.array(map_tasks(row, up, executor, "Cost contours"))


def _cost_row(problem: Problem, nodes: Sequence[Array], pair: list[int], across: Array, height: float) -> Array:
    fitted = point_at(problem, problem.guess, nodes, ROUGH_ACCURACY)
    unknowns, costs = fitted.unknowns.copy(), []
    for value in across:
        unknowns[pair] = value, height
        point = fitted.shooting.attempt(unknowns, ROUGH_ACCURACY)
        costs.append(np.nan if point is None else point.misfit / 2)
    return np.array(costs)
