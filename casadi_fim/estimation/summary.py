"""From the minimum that a search found to the `Fit` that reports it."""

import numpy as np

from casadi_fim.dynamics.fisher import Information
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.descents.descent import Descent, FitStep, integration_error
from casadi_fim.estimation.error_bars.curve_errors import robust_start_errors
from casadi_fim.estimation.error_bars.diagnosis import diagnose
from casadi_fim.estimation.error_bars.intervals import critical_value
from casadi_fim.estimation.error_bars.robust import robust_errors
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.likelihood.losses import LOSSES
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array

_MUCH_WIDER = 1.5  # Robust errors over plain ones.


def summarise(descent: Descent, history: list[FitStep]) -> Fit:
    """It holds no model, whose symbols would not survive the trip from a worker."""
    point, problem = descent.point, descent.point.shooting.problem
    model, shown, uncertainty = problem.model, problem.shown, Uncertainty(point, descent.linearisation)
    robust, parameters, names = robust_errors(uncertainty), point.parameters[:shown].copy(), problem.names[:shown]
    covariance, robust_covariance = uncertainty.covariance(), uncertainty.covariance(robust.inner)
    diagnosis, squares = diagnose(uncertainty, robust, descent.running_off), _sum_of_squares(uncertainty)
    is_wider = (
        np.isfinite(robust.inner).all() and (np.diag(robust_covariance) > _MUCH_WIDER**2 * np.diag(covariance)).any()
    )
    disturbances = np.zeros(len(model.state_names))
    found = np.where(point.parameters > problem.low, point.parameters, 0.0)
    disturbances[list(problem.disturbances)] = found[len(found) - len(problem.disturbances) :]
    return Fit(
        parameter_names=names,
        state_names=model.state_names,
        output_names=model.output_names,
        parameters=parameters,
        covariance=covariance,
        robust_covariance=robust_covariance,
        information=Information(uncertainty.information(), names, parameters, np.ones(shown)),
        rank=uncertainty.rank,
        residual_sum_of_squares=squares,
        log_likelihood=log_likelihood(point),
        degrees_of_freedom=uncertainty.freedom,
        robust_degrees_of_freedom=float(robust.freedom),
        recommended="robust" if is_wider or not diagnosis.noise_is_as_assumed else "plain",
        noise=problem.noise,
        noise_covariance=_noise_covariance(uncertainty),
        process_noise=disturbances,
        loss=problem.loss,
        prior=problem.prior,
        converged=descent.converged,
        message=descent.message,
        warnings=diagnosis.warnings,
        outliers=diagnosis.outliers,
        history=tuple(history),
        start_costs=np.array([squares / 2]),
        bounds=(problem.low[:shown], problem.high[:shown]),
        fitted_states=tuple(
            name for name, fitted in zip(model.state_names, problem.fitted_states, strict=True) if fitted
        ),
        separate=tuple(name for name, apart in zip(model.parameter_names, problem.separate, strict=True) if apart),
        initial_state_errors=uncertainty.initial_state_errors(),
        robust_initial_state_errors=robust_start_errors(uncertainty, robust.inner, critical_value(0.95, np.inf)),
        recordings=problem.recordings,
        predictions=tuple(
            point.by_recording([np.where(np.isfinite(f.outputs), f.outputs, np.nan) for f in point.forecasts])
        ),
        nodes=tuple(point.nodes()),
    )


def log_likelihood(point: Point) -> float:
    """The density of the values as they were recorded, with an estimated noise at its likeliest, and no prior."""
    problem = point.shooting.problem
    counted = problem.seen & ~problem.censored
    count, deviance = counted.sum(), point.data_objective
    if problem.is_least_squares:
        if problem.estimates_scale:
            deviance = count * (1 + np.log(max(point.misfit, integration_error(point) ** 2) / count))
        deviance -= 2 * np.log(point.weights[counted]).sum()
    change_of_variable = problem.values[counted & noise_of(problem.model).log].sum()
    return float(-deviance / 2 - count * np.log(LOSSES[problem.loss].mass) - change_of_variable)


def _sum_of_squares(uncertainty: Uncertainty) -> float:
    """Under the noise that the fit reports, unless that was pooled."""
    point, problem = uncertainty.point, uncertainty.point.shooting.problem
    if problem.is_least_squares:
        return point.misfit
    errors = point.errors * ~problem.censored
    if problem.estimates_scale and problem.noise == "pooled":
        return float(((errors * point.scales) ** 2).sum())
    return float(
        (errors**2).sum() / (uncertainty.shortfall if problem.estimates_scale and uncertainty.freedom > 0 else 1)
    )


def _noise_covariance(uncertainty: Uncertainty) -> Array:
    """Where the noise varies, or a filter forecasts, it has each output's mean variance."""
    point, problem = uncertainty.point, uncertainty.point.shooting.problem
    if problem.hidden:
        deviations = point.parameters[problem.shown : len(point.parameters) - len(problem.disturbances)]
        return np.eye(len(point.scales)) * deviations**2
    has_own = any(recording.deviations is not None for recording in problem.recordings)
    if (covariance := problem.covariance) is None or has_own:
        variances = np.where(problem.seen, np.concatenate([f.deviations for f in point.forecasts]), 0.0) ** 2
        covariance = np.diag(variances.sum(axis=0) / np.maximum(problem.seen.sum(axis=0), 1))
    if not problem.estimates_scale:
        return np.array(covariance)
    factors = uncertainty.variance if problem.is_least_squares else point.scales**2 * uncertainty.shortfall
    return covariance * np.where(covariance == 0, 0.0, factors)
