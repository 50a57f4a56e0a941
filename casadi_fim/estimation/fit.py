"""The result of `estimate` and `validate`."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from casadi_fim.dynamics.experiment.formula import Formula
from casadi_fim.dynamics.fisher import Information
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.estimation.descents.descent import FitStep
from casadi_fim.estimation.error_bars.intervals import critical_value
from casadi_fim.estimation.likelihood.arguments import ESTIMATED_NOISES, Names, checked_problem, chosen
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.profiles import Profile, trace_profiles
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.report import describe
from casadi_fim.numerics.values.aliases import MaybeNone
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.labels import NamedArray, NamedField, NamedRows, named


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Fitted parameters, how well they are known, and what speaks against trusting them.

    `fit[name]` is a parameter's estimate, and the arrays answer by name too. Only `profile`, the plot of the cost's
    contours, and the curve and bands in the plot of the fit need the `model`; `dataclasses.replace(fit, model=model)`
    gives it to a fit without.
    """

    parameter_names: tuple[str, ...]  # One that is `separate` stands for each recording, as "gain[0]", "gain[1]".
    state_names: tuple[str, ...]
    output_names: tuple[str, ...]
    parameters: NamedField
    covariance: NamedField  # If the noise is as assumed. Zero for a fixed parameter, infinite for a lost one.
    robust_covariance: NamedField  # For the noise that the residuals show.
    information: Information  # About all the model's parameters, fixed ones too.
    rank: int  # Among the parameters that are not fixed.
    residual_sum_of_squares: float  # Weighted by the inverse of the noise's covariance, unless that was pooled.
    degrees_of_freedom: int
    robust_degrees_of_freedom: float
    noise: str  # The model's, "known" or "fitted" with its parameters; or "pooled", "per_output" or "process".
    noise_covariance: NamedField  # The model's or the estimate; each output's mean variance where it varies.
    converged: bool
    message: str
    warnings: tuple[str, ...]
    history: tuple[FitStep, ...]
    start_costs: Array  # The cost reached from each start; infinite where the model could not be integrated.
    bounds: tuple[Array, Array]  # Equal for a fixed parameter.
    fitted_states: tuple[str, ...]
    recordings: tuple[Recording, ...]
    predictions: tuple[NamedField, ...]  # For each recording, (samples, outputs); a filter's are its forecasts.
    # For each recording, (nodes, 1 + states): a time and the state then. The first is the initial state. Others follow
    # only where the motion is too sensitive to be integrated in one piece.
    nodes: tuple[Array, ...]
    log_likelihood: float = np.nan  # Unknown only in a file from before it was saved.
    recommended: Literal["plain", "robust"] = "plain"
    process_noise: NamedField = None  # For each state, as far as noise="process" estimated it.
    initial_state_errors: NamedField = None  # (recordings, states); zero where not fitted.
    robust_initial_state_errors: NamedField = None
    outliers: tuple[tuple[int, int, int], ...] = ()  # (recording, sample, output)
    separate: tuple[str, ...] = ()
    loss: str = "squares"
    prior: Formula | None = None
    model: Model | None = None

    def __post_init__(self) -> None:
        fields, states = vars(self), self.state_names
        vars(self.information)["is_of_a_fit"] = True  # Only such information stands for data, in a prior.
        if self.process_noise is None:
            fields["process_noise"] = np.zeros(len(states))
        for name in ("initial_state_errors", "robust_initial_state_errors"):
            if fields[name] is None:
                fields[name] = np.array(
                    [[np.nan if x in self.fitted_states else 0.0 for x in states]] * len(self.nodes)
                )
            fields[name] = named(fields[name], states)
        for name in ("parameters", "covariance", "robust_covariance"):
            fields[name] = named(fields[name], self.parameter_names)
        fields["process_noise"] = named(self.process_noise, states)
        fields["noise_covariance"] = named(self.noise_covariance, self.output_names)
        fields["predictions"] = tuple(named(table, self.output_names) for table in self.predictions)

    def __getitem__(self, name: str) -> float | MaybeNone:
        """For a `separate` parameter, an array with its value in each recording."""
        if name in self.separate:
            return np.array([self[f"{name}[{index}]"] for index in range(len(self.recordings))])
        if name not in self.parameter_names:
            raise FimError(f"This fit has no parameter {name!r}; it has {', '.join(self.parameter_names)}.")
        return float(self.parameters[self.parameter_names.index(name)])

    def __contains__(self, name: object) -> bool:
        return name in self.parameter_names or name in self.separate

    def parameters_of(self, recording: int) -> NamedArray:
        """The model's parameters in the recording with that index: `parameters`, unless some are `separate`."""
        if not isinstance(recording, int | np.integer) or not 0 <= recording < len(self.recordings):
            raise FimError(
                f"recording must be an index from 0 to {len(self.recordings) - 1}, but is {recording!r:.60}."
            )
        copies = {
            f"{name}[{k}]": name * (k == recording) for name in self.separate for k in range(len(self.recordings))
        }
        names = [copies.get(name, name) for name in self.parameter_names]
        return named(self.parameters[[bool(name) for name in names]], list(filter(None, names)))

    @property
    def cost(self) -> float:
        return self.residual_sum_of_squares / 2

    @property
    def standard_errors(self) -> NamedArray:
        return named(np.sqrt(np.diag(self.covariance)), self.parameter_names)

    @property
    def robust_standard_errors(self) -> NamedArray:
        return named(np.sqrt(np.diag(self.robust_covariance)), self.parameter_names)

    @property
    def correlations(self) -> NamedArray:
        """Zero off the diagonal for a parameter that is fixed or unidentifiable."""
        errors = self.standard_errors
        known = np.ix_(*[np.isfinite(errors) & (errors > 0)] * 2)
        correlations = np.eye(len(errors))
        correlations[known] = self.covariance[known] / errors[known[0]] / errors[known[1]]
        return named(correlations, self.parameter_names)

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name, low, high in zip(self.parameter_names, *self.bounds, strict=True) if low == high)

    @property
    def on_bound(self) -> tuple[str, ...]:
        rows = zip(self.parameter_names, self.parameters, *self.bounds, strict=True)
        return tuple(name for name, value, low, high in rows if low < high and value in (low, high))

    @property
    def initial_states(self) -> NamedArray:
        """(recordings, states), whether fitted or given."""
        return named(np.array([nodes[0, 1:] for nodes in self.nodes]), self.state_names)

    @property
    def residuals(self) -> tuple[NamedArray, ...]:
        """For each recording, measured less predicted, with NaN where a value is missing."""
        pairs = zip(self.recordings, self.predictions, strict=True)
        return tuple(named(run.measurements - predicted, self.output_names) for run, predicted in pairs)

    @property
    def intervals(self) -> NamedArray:
        """(parameters, 2): the 95% intervals that the fit prints, from the `recommended` errors."""
        return named(self.confidence_intervals(robust=self.recommended == "robust"), self.parameter_names, NamedRows)

    def confidence_intervals(self, level: float = 0.95, *, robust: bool | None = None) -> Array:
        """(parameters, 2): low and high, from the standard errors or the robust ones, and cut off at the bounds.

        With no `robust` they are the plain ones, and a notice says so if the fit recommends the others.
        """
        if robust is None and self.recommended == "robust":
            warnings.warn(
                "These are the plain intervals, but this fit prints and recommends the robust ones. Use fit.intervals, "
                "or pass robust=True or robust=False.",
                FimWarning,
                stacklevel=2,
            )
        errors = self.robust_standard_errors if robust else self.standard_errors
        half = critical_radius(self, level, bool(robust)) * errors
        return np.column_stack([(self.parameters + side).clip(*self.bounds) for side in (-half, half)])

    def profile(
        self, parameters: Names = None, level: float = 0.95, *, executor: Executor | None = None
    ) -> dict[str, Profile]:
        """The profile likelihood of the named `parameters`, or of all that are not fixed, by name.

        Its intervals hold where the cost is not quadratic: with few samples, near a bound, or beside a plateau.
        """
        threshold = critical_radius(self, level, robust=False) ** 2
        problem = problem_of(self)
        free = problem.free[: problem.shown]
        wanted = free if parameters is None else chosen(parameters, "parameters", self.parameter_names)
        if (held := wanted & ~free).any():
            raise FimError(f"{self.parameter_names[np.argmax(held)]} was fixed in this fit, so it has no profile.")
        if not self.converged:
            raise FimError(f"A profile starts from a minimum, but this fit did not converge. {self.message}")
        return trace_profiles(problem, self.nodes, np.flatnonzero(wanted), level, threshold, executor)

    def __repr__(self) -> str:
        return describe(self)


def critical_radius(fit: Fit, level: float, robust: bool, dimensions: int = 1) -> float:
    """How many of its standard errors a fit's confidence region takes.

    Noise that was fitted as a parameter is too small by the share of the values that the other unknowns absorbed.
    """
    if robust:
        return critical_value(level, fit.robust_degrees_of_freedom, dimensions)
    if fit.noise == "known":
        return critical_value(level, np.inf, dimensions)
    freedom, values = max(fit.degrees_of_freedom, 1), sum(np.isfinite(run.measurements).sum() for run in fit.recordings)
    is_short = fit.noise in ("fitted", "process") and fit.loss == "squares"
    return critical_value(level, freedom, dimensions) * (np.sqrt(values / freedom) if is_short else 1.0)


def problem_of(fit: Fit) -> Problem:
    """The problem that the fit solved, with its answer as the guess."""
    if fit.model is None:
        raise FimError("This fit does not hold its model. Give it one: dataclasses.replace(fit, model=model).")
    if not np.isfinite(fit.noise_covariance).all():
        raise FimError("This fit has too few measurements to estimate the noise. Give the model its noise.")
    problem = checked_problem(
        fit.model,
        fit.parameters_of(0),
        fit.recordings,
        fit_initial_state=fit.fitted_states,
        separate=fit.separate,
        noise=fit.noise if fit.noise in ESTIMATED_NOISES else None,
        loss=fit.loss,
        prior=fit.prior,
    )
    # The sensors' noise is held, as the fit's own floor for it is not kept.
    sensors = np.sqrt(np.diag(fit.noise_covariance))[: problem.hidden - len(problem.disturbances)]
    disturbances = fit.process_noise[list(problem.disturbances)]
    return replace(
        problem,
        guess=np.r_[fit.parameters, sensors, disturbances],
        low=np.r_[fit.bounds[0], sensors, np.zeros_like(disturbances)],
        high=np.r_[fit.bounds[1], sensors, np.full_like(disturbances, np.inf)],
        noise=fit.noise,
    )
