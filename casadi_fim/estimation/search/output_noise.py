"""Estimating a variance for each output, by fitting and reweighting in turn."""

from dataclasses import replace

import numpy as np

from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.likelihood.problem import Problem, centred
from casadi_fim.estimation.search.descent import Descent, Log
from casadi_fim.estimation.search.multiple_shooting import point_at, with_gaps_judged
from casadi_fim.estimation.search.trust_region import descend
from casadi_fim.numerics.arrays import Array, nonzero_sizes

_MOST_ROUNDS = 50
_SETTLED = 1e-4
# An output that the model can match exactly would otherwise take all the weight.
_LEAST_RELATIVE_NOISE = 1e-7

UNSETTLED = "The outputs' variances did not settle. Give the model a noise_covariance, or add measurements."


def with_balanced_outputs(problem: Problem) -> Problem:
    """The first weights: each output against its own variation, so that its unit does not matter."""
    measurements = np.concatenate([recording.measurements for recording in problem.recordings])
    variation = _mean_squares(np.where(np.isnan(measurements), np.nan, centred(measurements)))
    return replace(
        problem, covariance=np.diag(nonzero_sizes(np.maximum(variation, 1e-6 * _mean_squares(measurements))))
    )


def reweighted(descent: Descent, log: Log, tolerance: float) -> Descent:
    log.stage, problem = "reweighting", descent.point.shooting.problem
    measurements = np.concatenate([recording.measurements for recording in problem.recordings])
    least = _LEAST_RELATIVE_NOISE**2 * nonzero_sizes(_mean_squares(measurements))
    for _ in range(_MOST_ROUNDS):
        point, before = descent.point, np.diag(problem.covariance)
        squares = np.nansum(np.concatenate(point.weighted_residuals()) ** 2, axis=0)
        # Each output has lost as many degrees of freedom as the fit has leverage on it.
        freedom = np.isfinite(measurements).sum(axis=0) - Uncertainty(point).output_leverages()
        variances = np.where(freedom > 0.1, np.maximum(before * squares / np.maximum(freedom, 0.1), least), before)
        if np.abs(variances / before - 1).max() < _SETTLED or not log.remaining:
            return descent if log.remaining else log.exhausted(point)
        problem = replace(problem, covariance=np.diag(variances))
        descent = with_gaps_judged(descend(point_at(problem, point.parameters, point.nodes()), log, tolerance))
    return Descent(descent.point, UNSETTLED)


def _mean_squares(table: Array) -> Array:
    return np.nansum(table**2, axis=0) / np.maximum(np.isfinite(table).sum(axis=0), 1)
