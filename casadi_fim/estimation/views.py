"""What the plots need from a fit's model: the curve and its bands between the samples, and the cost around it."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import FimError
from casadi_fim.estimation.descents.multiple_shooting import point_at
from casadi_fim.estimation.error_bars.curve_errors import curve_variances
from casadi_fim.estimation.error_bars.robust import robust_errors
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.fit import Fit, critical_radius, problem_of
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.recording import Recording, rearranged
from casadi_fim.estimation.search.routes import ROUGH_ACCURACY
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.values.arrays import Array, Mask

_CURVE_POINTS = 600


@dataclass(frozen=True)
class FittedCurve:
    """Each band is (2, times, outputs): where the true output lies, and where a new measurement would."""

    times: Array
    outputs: Array
    confidence: Array | None = None
    prediction: Array | None = None


def fitted_curves(fit: Fit, indices: Sequence[int], level: float) -> list[FittedCurve]:
    """For these recordings, by the recommended errors. Without its model a fit has only the samples, and no bands."""
    factor = critical_radius(fit, level, fit.recommended == "robust")
    if fit.model is None or not np.isfinite(fit.noise_covariance).all():
        return [FittedCurve(fit.recordings[index].times, fit.predictions[index]) for index in indices]
    problem = problem_of(fit)
    inner = (
        robust_errors(Uncertainty(point_at(problem, problem.guess, fit.nodes))).inner
        if fit.recommended == "robust"
        else None
    )
    runs = tuple(_filled(run) if index in indices else run for index, run in enumerate(problem.recordings))
    point = point_at(replace(problem, recordings=runs), problem.guess, fit.nodes)
    uncertainty = Uncertainty(point)
    with np.errstate(all="ignore"):  # An output may be undefined where it was not measured.
        variances = point.split(curve_variances(uncertainty, inner, critical_radius(fit, 0.95, True)))
        outputs = point.by_recording([forecast.outputs for forecast in point.forecasts])
        noises = point.by_recording([forecast.deviations * point.scales for forecast in point.forecasts])
        curves, log = [], noise_of(problem.model).log
        for index in indices:
            y, own = outputs[index], variances[index]
            noise = noises[index] ** 2 * (uncertainty.variance if problem.estimates_scale else 1.0)
            wide = np.sqrt(factor**2 * own + critical_radius(fit, level, False) ** 2 * noise)
            confidence, prediction = (_band(y, half, log) for half in (factor * np.sqrt(own), wide))
            # A filter's curve follows the data, and deviations that were given for the samples say nothing between.
            curves.append(
                FittedCurve(
                    runs[index].times,
                    np.where(np.isfinite(y), y, np.nan),
                    confidence if problem.unknowns and not problem.is_filtered else None,
                    prediction if runs[index].deviations is None else None,
                )
            )
    return curves


def weighted_residuals(fit: Fit) -> list[Array] | None:
    """Each residual over its noise's size; None if that is one number for each output, or if the model is missing."""
    if fit.model is None or not np.isfinite(fit.noise_covariance).all():
        return None
    problem = problem_of(fit)
    varies = problem.covariance is None or problem.is_filtered or noise_of(problem.model).log.any()
    if not varies and all(run.deviations is None for run in fit.recordings):
        return None
    point = point_at(problem, problem.guess, fit.nodes)
    unit = np.sqrt(Uncertainty(point).variance) if problem.estimates_scale else 1.0
    return [-table / unit for table in point.weighted_residuals()]


def _filled(recording: Recording) -> Recording:
    """With gaps at further times. They come first at any instant, so a filter's curve shows what it forecast."""
    further = np.setdiff1d(np.linspace(0, recording.times[-1], _CURVE_POINTS), recording.times)
    doses = [dose.time for dose in recording.experiment.doses if dose.time < recording.times[-1]]
    further = np.r_[further, doses, np.minimum(np.add(doses, 1e-9 * recording.times[-1]), recording.times[-1])]
    times, rows = np.r_[further, recording.times], np.r_[np.full(len(further), -1), np.arange(len(recording.times))]
    order = np.argsort(times, kind="stable")
    return rearranged(recording, rows[order], np.arange(recording.measurements.shape[1]), times[order])


def _band(outputs: Array, half: Array, log: Mask) -> Array:
    band = np.array([np.where(log, outputs * np.exp(side), outputs + side) for side in (-half, half)])
    return np.where(np.isfinite(band), band, np.nan)


def cost_grid(fit: Fit, pair: list[int], across: Array, up: Array, executor: Executor | None) -> Array:
    """The cost as (up, across) over two parameters, with all else as fitted. NaN where the integration fails."""
    if (problem := problem_of(fit)).unknowns == 0:
        raise FimError("No parameter was fitted here, so there is no minimum to draw contours around. Use estimate.")
    row = functools.partial(_rises, problem, fit.nodes, pair, across)
    return fit.cost + np.array(map_tasks(row, up, executor, "Cost contours"))


def _rises(problem: Problem, nodes: Sequence[Array], pair: list[int], across: Array, height: float) -> Array:
    fitted = point_at(problem, problem.guess, nodes, ROUGH_ACCURACY)
    unknowns, rises = fitted.unknowns.copy(), []
    for value in across:
        unknowns[pair] = value, height
        point = fitted.shooting.attempt(unknowns, ROUGH_ACCURACY)
        rises.append(np.nan if point is None else (point.objective - point.gap_squares - fitted.objective) / 2)
    return np.array(rises)
