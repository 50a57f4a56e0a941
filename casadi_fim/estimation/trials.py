"""Monte Carlo trials: how the estimate scatters when an experiment is repeated with fresh noise."""

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiments, experiment_list
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.fisher import information
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.estimation.descents.descent import Log
from casadi_fim.estimation.likelihood.arguments import checked_bounds, described_noise
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.estimation.search.routes import MAX_ITERATIONS, ROUGH_ACCURACY, Method, checked_method, search
from casadi_fim.estimation.simulated_runs import SimulatedRuns
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.values.aliases import Bounds, Values
from casadi_fim.numerics.values.arrays import Array, named_vector, seed_sequence, whole_number
from casadi_fim.numerics.values.labels import NamedArray, NamedField, named
from casadi_fim.numerics.values.sizes import TRIALS
from casadi_fim.numerics.values.tables import format_table

_TOLERANCE = 0.01  # In standard errors: far inside the sampling error of any affordable number of trials.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo:
    """The `estimates` of the trials that succeeded, as (trials, parameters), and the count that `failed`.

    `parameters` is the truth, and `cramer_rao` the covariance that the information predicts. All is plain data.
    """

    parameter_names: tuple[str, ...]
    parameters: NamedField
    estimates: NamedField
    failed: int
    cramer_rao: NamedField

    def __post_init__(self) -> None:
        for name in ("parameters", "estimates", "cramer_rao"):
            vars(self)[name] = named(getattr(self, name), self.parameter_names)

    def __getitem__(self, name: str) -> Array:
        """That parameter's estimates."""
        return np.asarray(self.estimates[name])

    @property
    def trials(self) -> int:
        return len(self.estimates) + self.failed

    @property
    def mean(self) -> NamedArray:
        return named(self.estimates.mean(axis=0), self.parameter_names)

    @property
    def covariance(self) -> NamedArray:
        return named(np.atleast_2d(np.cov(self.estimates, rowvar=False)), self.parameter_names)

    @property
    def standard_errors(self) -> NamedArray:
        return named(self.estimates.std(axis=0, ddof=1), self.parameter_names)

    def __repr__(self) -> str:
        columns = (self.parameters, self.mean, self.standard_errors, np.sqrt(np.diag(self.cramer_rao)))
        header = ["parameter", "true", "mean", "std. deviation", "Cramer-Rao"]
        table = format_table(header, zip(self.parameter_names, *columns, strict=True))
        return f"{self.trials} trials, of which {self.failed} failed\n{table}"


def monte_carlo(
    model: Model,
    parameters: Values,
    experiment: Experiments,
    trials: int = 300,
    seed: int | None = 0,
    executor: Executor | None = None,
    *,
    bounds: Bounds | None = None,
    method: Method = "auto",
) -> MonteCarlo:
    """Fit `trials` simulated runs of an experiment or a list, from guesses within +-100% of the true `parameters`.

    Each has fresh noise: the model's, of every kind, or of unit variance if it has none. A trial fails if its fit does
    not converge, or ends in a local minimum that explains the run worse than the truth does. A seed gives the same
    result on any workers.
    """
    setups = [Setup(model, one) for one in experiment_list(experiment)]
    truth = named_vector(parameters, "parameters", model.parameter_names)
    if any(setup.sample_times is None for setup in setups):
        raise FimError("Monte Carlo trials need to know when to measure: pass experiment.with_sample_times(times).")
    root, count = seed_sequence(seed), whole_number(trials, "trials", least=2, limit=TRIALS)
    bound = information(model, truth, experiment)
    if bound.unidentifiable:
        raise FimError(
            f"This experiment cannot identify the parameters: {'; '.join(bound.unidentifiable)}. "
            "Change the experiment, or make one of them a constant."
        )
    runs = [SimulatedRuns(setup, truth) for setup in setups]
    low, high = checked_bounds(bounds, truth, model.parameter_names)
    if (low == high).all():
        raise FimError("The bounds fix every parameter, so there is nothing to fit.")
    no_states, none_apart = np.zeros(len(model.state_names), bool), np.zeros(len(truth), bool)
    problem = Problem(model, (), truth, low, high, no_states, none_apart, described_noise(model, low < high))
    solve = functools.partial(_trial, problem, runs, checked_method(method))
    outcomes = map_tasks(solve, root.spawn(count), executor, "Monte Carlo")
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


def _trial(exact: Problem, runs: Sequence[SimulatedRuns], method: str, seed: np.random.SeedSequence) -> Array | str:
    """The estimate, or why there is none."""
    generator, truth, spread = np.random.default_rng(seed), exact.guess, np.abs(exact.guess)
    try:
        recordings, deviances = zip(*(run.draw(generator) for run in runs), strict=True)
        guess = generator.uniform(np.maximum(truth - spread, exact.low), np.minimum(truth + spread, exact.high))
        problem = replace(exact, recordings=recordings, guess=guess)
        descent = search(problem, method, Log(MAX_ITERATIONS), _TOLERANCE)
        # The noise that was drawn gives least squares its value at the truth, without another integration.
        at_truth = (
            sum(deviances) if problem.is_least_squares else Shooting(problem).evaluate(truth, ROUGH_ACCURACY).objective
        )
    except IntegrationError as error:
        return str(error)
    if not descent.converged:
        return descent.message
    if descent.point.data_objective > at_truth + 1:
        return "It ended in a local minimum. Give bounds."
    return descent.point.parameters
