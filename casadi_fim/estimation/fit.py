"""The result of `estimate`."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casadi_fim.dynamics.fisher import Information
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.estimation.error_bars.intervals import critical_value
from casadi_fim.estimation.likelihood.problem import Problem, checked_problem, chosen
from casadi_fim.estimation.profiles import Profile, trace_profiles
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.search.descent import FitStep
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.tables import format_table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Fitted parameters, how well they are known, and what speaks against trusting them.

    Every field but `model` is plain data. Only `profile`, the plot of the cost's contours, and the curve between the
    samples in the plot of the fit need the model; `dataclasses.replace(fit, model=model)` gives it to a fit without.
    """

    parameter_names: tuple[str, ...]
    state_names: tuple[str, ...]
    output_names: tuple[str, ...]
    parameters: Array
    covariance: Array  # For independent noise. Zero for a fixed parameter, infinite for an unidentifiable one.
    robust_covariance: Array  # For noise with the size and the correlation that the residuals show.
    information: Information  # About all the model's parameters, fixed ones too.
    rank: int  # Among the parameters that are not fixed.
    residual_sum_of_squares: float  # Weighted by the inverse of the noise's covariance, unless that was pooled.
    degrees_of_freedom: int
    robust_degrees_of_freedom: float
    noise: str  # "known", "pooled" or "per_output".
    noise_covariance: Array  # The model's, or the estimate.
    converged: bool
    message: str
    warnings: tuple[str, ...]
    history: tuple[FitStep, ...]
    start_costs: Array  # The cost reached from each start; infinite where the model could not be integrated.
    bounds: tuple[Array, Array]  # Equal for a fixed parameter.
    fitted_states: tuple[str, ...]
    recordings: tuple[Recording, ...]
    predictions: tuple[Array, ...]  # For each recording, (samples, outputs).
    # For each recording, (nodes, 1 + states): a time and the state then. The first is the initial state. Others follow
    # only where the motion is too sensitive to be integrated in one piece.
    nodes: tuple[Array, ...]
    model: Model | None = None

    @property
    def cost(self) -> float:
        return self.residual_sum_of_squares / 2

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def robust_standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.robust_covariance))

    @property
    def correlations(self) -> Array:
        """Zero off the diagonal for a parameter that is fixed or unidentifiable."""
        errors = self.standard_errors
        known = np.ix_(*[np.isfinite(errors) & (errors > 0)] * 2)
        correlations = np.eye(len(errors))
        correlations[known] = self.covariance[known] / errors[known[0]] / errors[known[1]]
        return correlations

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name, low, high in zip(self.parameter_names, *self.bounds, strict=True) if low == high)

    @property
    def on_bound(self) -> tuple[str, ...]:
        rows = zip(self.parameter_names, self.parameters, *self.bounds, strict=True)
        return tuple(name for name, value, low, high in rows if low < high and value in (low, high))

    @property
    def initial_states(self) -> Array:
        """(recordings, states), whether fitted or given."""
        return np.array([nodes[0, 1:] for nodes in self.nodes])

    @property
    def residuals(self) -> tuple[Array, ...]:
        """For each recording, measured less predicted, with NaN where a value is missing."""
        return tuple(r.measurements - predicted for r, predicted in zip(self.recordings, self.predictions, strict=True))

    def confidence_intervals(self, level: float = 0.95, *, robust: bool = False) -> Array:
        """(parameters, 2): low and high, from the standard errors or the robust ones, and cut off at the bounds."""
        errors = self.robust_standard_errors if robust else self.standard_errors
        half = critical_value(level, error_freedom(self, robust)) * errors
        return np.column_stack([(self.parameters + side).clip(*self.bounds) for side in (-half, half)])

    def profile(
        self, parameters: Any = None, level: float = 0.95, *, executor: Executor | None = None
    ) -> dict[str, Profile]:
        """The profile likelihood of the named `parameters`, or of all that are not fixed, by name.

        Its intervals hold where the cost is not quadratic: with few samples, near a bound, or beside a plateau.
        """
        threshold = critical_value(level, error_freedom(self, robust=False)) ** 2
        problem = problem_of(self)
        wanted = problem.free if parameters is None else chosen(parameters, "parameters", self.parameter_names)
        if (held := wanted & ~problem.free).any():
            raise FimError(f"{self.parameter_names[np.argmax(held)]} was fixed in this fit, so it has no profile.")
        if not self.converged:
            raise FimError(f"A profile starts from a minimum, but this fit did not converge. {self.message}")
        return trace_profiles(problem, self.nodes, np.flatnonzero(wanted), level, threshold, executor)

    def __repr__(self) -> str:
        notes = {**dict.fromkeys(self.on_bound, "on bound"), **dict.fromkeys(self.fixed, "fixed")}
        columns = [self.parameters, self.standard_errors, self.robust_standard_errors, self.confidence_intervals()]
        remarks = [notes.get(name, "") for name in self.parameter_names]
        rows = [
            [name, value, *(["-"] * 4 if name in self.fixed else [f"{error:.3g}", f"{robust:.3g}", *interval]), note]
            for name, value, error, robust, interval, note in zip(self.parameter_names, *columns, remarks, strict=True)
        ]
        free = len(self.parameters) - len(self.fixed)
        return "\n".join(
            [
                self.message if self.converged else f"NOT CONVERGED. {self.message}",
                format_table(["parameter", "value", "std. error", "robust error", "95% from", "to", ""], rows),
                f"Residual sum of squares {self.residual_sum_of_squares:.8g} on {self.degrees_of_freedom} degrees of "
                f"freedom; rank {self.rank} of {free}.",
                self._noise_line(),
                *self._remarks(),
                *(f"Warning: {warning}" for warning in self.warnings),
            ]
        )

    def _noise_line(self) -> str:
        sizes = np.sqrt(np.diag(self.noise_covariance))
        measured = np.any([np.isfinite(run.measurements).any(axis=0) for run in self.recordings], axis=0)
        listed = ", ".join(f"{self.output_names[j]} {sizes[j]:.3g}" for j in np.flatnonzero(measured))
        source = "from the model" if self.noise == "known" else "estimated"
        return f"Noise standard deviation, {source}: {f'{sizes[0]:.3g}' if self.noise == 'pooled' else listed}."

    def _remarks(self) -> list[str]:
        names, correlations, remarks = self.parameter_names, np.triu(self.correlations, 1), []
        strong = sorted(np.argwhere(np.abs(correlations) > 0.95).tolist(), key=lambda at: -abs(correlations[*at]))
        if strong:
            pairs = (f"{names[i]} and {names[j]} {correlations[i, j]:+.4f}" for i, j in strong[:4])
            remarks.append(f"Strongest correlations: {', '.join(pairs)}.")
        if len(self.start_costs) > 1:
            margin = 0.1 * self.cost / max(self.degrees_of_freedom, 1)
            reached = (self.start_costs <= self.start_costs.min() + margin).sum()
            remarks.append(f"{reached} of {len(self.start_costs)} starts reached the lowest cost.")
        return remarks


def error_freedom(fit: Fit, robust: bool) -> float:
    """The degrees of freedom of a fit's error bars."""
    if robust:
        return fit.robust_degrees_of_freedom
    return np.inf if fit.noise == "known" else max(fit.degrees_of_freedom, 1)


def problem_of(fit: Fit) -> Problem:
    """The problem that the fit solved, weighted by its noise, with its answer as the guess."""
    if fit.model is None:
        raise FimError("This fit does not hold its model. Give it one: dataclasses.replace(fit, model=model).")
    if not np.isfinite(fit.noise_covariance).all():
        raise FimError("This fit has too few measurements to estimate the noise. Give the model a noise_covariance.")
    problem = checked_problem(fit.model, fit.parameters, fit.recordings, fit.bounds, fit.fitted_states)
    return replace(problem, covariance=fit.noise_covariance, noise_is_known=True)
