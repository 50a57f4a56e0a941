"""Robust errors of a fitted curve and of a measured start, kept within what the residuals allow.

A parameter may be far less certain than the plain error says. But where an output was measured, its fitted curve
follows the data, so its band is kept within the worst residual, or within the plain band if that is wider.
"""

import numpy as np

from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes


def output_slopes(uncertainty: Uncertainty) -> list[Array]:
    """For each segment, as `Uncertainty.variances` takes them. They are those of ln y under log noise."""
    point = uncertainty.point
    log, pairs = noise_of(point.shooting.problem.model).log, zip(point.shooting.segments, point.forecasts, strict=True)
    with np.errstate(all="ignore"):  # An output may be undefined where it was not measured.
        return [
            segment.columns(f.jacobian / np.where(log, f.outputs, 1.0)[:, :, None], point.shooting.count)
            for segment, f in pairs
        ]


def curve_variances(uncertainty: Uncertainty, inner: Array | None, radius: float) -> Array:
    """(samples of all the recordings, outputs), for a band of `radius` standard errors."""
    point, slopes = uncertainty.point, output_slopes(uncertainty)
    problem = point.shooting.problem
    with np.errstate(all="ignore"):
        plain = np.concatenate(uncertainty.variances(slopes))
        if inner is None:
            return plain
        robust = np.concatenate(uncertainty.variances(slopes, inner))
        residuals = np.where(noise_of(problem.model).log, np.log(point.outputs), point.outputs) - problem.values
        counted, limits = problem.seen & ~problem.censored, []
        for rows in problem.rows:
            worst, widest = (np.where(counted[rows], part[rows], 0.0).max(axis=0) for part in (residuals**2, plain))
            # Away from the samples the limit grows as the plain error does.
            growth = np.maximum(plain[rows] / nonzero_sizes(widest), 1.0)
            limits.append(np.where(counted[rows].any(axis=0), worst / radius**2 * growth, np.inf))
    return np.fmin(robust, np.maximum(np.concatenate(limits), plain))


def robust_start_errors(uncertainty: Uncertainty, inner: Array, radius: float) -> Array:
    """As `Uncertainty.initial_state_errors`. The share of a state's variance that the first fitted value of an output
    explains is widened only as much as that value's."""
    point, errors = uncertainty.point, uncertainty.initial_state_errors(inner)
    problem, count, segments = point.shooting.problem, point.shooting.count, point.shooting.segments
    if not problem.fitted_states.any() or problem.is_filtered or not np.isfinite(inner).all():
        return errors
    with np.errstate(all="ignore"):
        firsts = [np.nan_to_num(slopes[0]) for slopes in output_slopes(uncertainty)]
        units = [np.eye(count + len(segment.unknown))[count:, None] for segment in segments]
        of_outputs, of_states = uncertainty.variances(firsts), uncertainty.variances(units)
        sums = [
            unit / np.sqrt(nonzero_sizes(state))[:, :, None] + first / np.sqrt(nonzero_sizes(output))[:, None]
            for unit, state, first, output in zip(units, of_states, firsts, of_outputs, strict=True)
        ]
        of_sums, curve = uncertainty.variances(sums), curve_variances(uncertainty, inner, radius)
        for segment, output, state, total in zip(segments, of_outputs, of_states, of_sums, strict=True):
            if segment.span[0] == 0:
                explained = np.minimum((total / 2 - 1) ** 2, 1.0) * (output > 0)  # The squared correlations.
                robust, at = errors[segment.recording, segment.unknown, None] ** 2, segment.rows.start
                blend = explained * state * curve[at] / nonzero_sizes(output) + (1 - explained) * robust
                least = np.fmin(robust[:, 0], np.fmin.reduce(blend, axis=1))
                errors[segment.recording, segment.unknown] = np.sqrt(np.where(np.isinf(robust[:, 0]), np.inf, least))
    return errors
