"""Monte Carlo trials: how the estimate scatters when an experiment is repeated with fresh noise."""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment import Experiment, checked_parameters
from casadi_fim.dynamics.fisher import information
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sampler import OutputSampler
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.likelihood.problem import Problem, checked_problem
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.search.descent import Log
from casadi_fim.estimation.search.routes import MAX_ITERATIONS, checked_method, search
from casadi_fim.numerics.arrays import Array, seed_sequence, whole_number
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.tables import format_table

_TOLERANCE = 0.01  # In standard errors: far inside the sampling error of any affordable number of trials.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo:
    """The `estimates` of the trials that succeeded, as (trials, parameters), and the count that `failed`.

    `parameters` is the truth, and `cramer_rao` the covariance that the information predicts. All is plain data.
    """

    parameter_names: tuple[str, ...]
    parameters: Array
    estimates: Array
    failed: int
    cramer_rao: Array

    @property
    def trials(self) -> int:
        return len(self.estimates) + self.failed

    @property
    def mean(self) -> Array:
        return self.estimates.mean(axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.estimates, rowvar=False))

    @property
    def standard_errors(self) -> Array:
        return self.estimates.std(axis=0, ddof=1)

    def __repr__(self) -> str:
        columns = (self.parameters, self.mean, self.standard_errors, np.sqrt(np.diag(self.cramer_rao)))
        header = ["parameter", "true", "mean", "std. deviation", "Cramer-Rao"]
        table = format_table(header, zip(self.parameter_names, *columns, strict=True))
        return f"{self.trials} trials, of which {self.failed} failed\n{table}"


def monte_carlo(
    model: Model,
    parameters: Any,
    experiment: Experiment,
    trials: int = 300,
    seed: int | None = 0,
    executor: Executor | None = None,
    *,
    bounds: Any = None,
    method: str = "auto",
) -> MonteCarlo:
    """Fit `trials` simulated runs, each with fresh noise and from a guess within +-100% of the true `parameters`.

    The noise is the model's, or has unit variance if it has none. A trial fails if its fit does not converge, or ends
    in a local minimum that explains the run worse than the truth does. A seed gives the same result on any workers.
    """
    truth = checked_parameters(model, parameters, experiment)
    if experiment.sample_times is None:
        raise FimError("Monte Carlo trials need to know when to measure: pass experiment.with_sample_times(times).")
    seeds = seed_sequence(seed).spawn(whole_number(trials, "trials", least=2))
    bound = information(model, truth, experiment)
    if bound.unidentifiable:
        raise FimError(
            f"This experiment cannot identify the parameters: {'; '.join(bound.unidentifiable)}. "
            "Change the experiment, or make one of them a constant."
        )
    clean = Recording(experiment, OutputSampler(model, experiment, experiment.sample_times)(truth).outputs)
    problem = replace(checked_problem(model, truth, clean, bounds), noise_is_known=True)
    outcomes = map_tasks(functools.partial(_trial, problem, checked_method(method)), seeds, executor, "Monte Carlo")
    estimates = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    if len(estimates) < 2:
        reason = next(outcome for outcome in outcomes if isinstance(outcome, str))
        raise FimError(f"{trials - len(estimates)} of the {trials} fits failed. The first one: {reason}")
    return MonteCarlo(
        parameter_names=model.parameter_names,
        parameters=truth,
        estimates=estimates,
        failed=trials - len(estimates),
        cramer_rao=bound.covariance,
    )


def _trial(exact: Problem, method: str, seed: np.random.SeedSequence) -> Array | str:
    """The estimate, or why there is none."""
    generator, (clean,) = np.random.default_rng(seed), exact.recordings
    white = generator.standard_normal(clean.measurements.shape)
    noisy = Recording(clean.experiment, clean.measurements + white @ np.linalg.cholesky(exact.covariance).T)
    spread = np.abs(exact.guess)
    guess = generator.uniform(np.maximum(exact.guess - spread, exact.low), np.minimum(exact.guess + spread, exact.high))
    try:
        descent = search(replace(exact, recordings=(noisy,), guess=guess), method, Log(MAX_ITERATIONS), _TOLERANCE)
    except IntegrationError as error:
        return str(error)
    if not descent.converged:
        return descent.message
    if descent.point.misfit > (white**2).sum() + 1:
        return "It ended in a local minimum. Give bounds."
    return descent.point.parameters
