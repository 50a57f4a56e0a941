"""What is fitted to what: the checked arguments of `estimate`, and the weighting of the residuals."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment import InitialStateFormula, checked_parameters
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Recording
from casadi_fim.numerics.arrays import Array, Mask, bound_pair, named_vector


@dataclass(frozen=True)
class Problem:
    """Minimise the sum of r' inv(covariance) r over the samples. A parameter is fixed where `low` equals `high`."""

    model: Model
    recordings: tuple[Recording, ...]
    guess: Array
    low: Array
    high: Array
    fitted_states: Mask  # The entries of each recording's initial state that are unknown too.
    covariance: Array
    noise_is_known: bool  # Otherwise `covariance` is only known up to a factor.

    @functools.cached_property
    def free(self) -> Mask:
        return self.low < self.high

    @functools.cached_property
    def weights(self) -> list[Array]:
        return [sample_weights(recording.measurements, self.covariance) for recording in self.recordings]

    @functools.cached_property
    def observations(self) -> int:
        return sum(int(np.isfinite(recording.measurements).sum()) for recording in self.recordings)

    @functools.cached_property
    def redundancy(self) -> int:
        """The measured values less the unknowns, and at least 1."""
        return max(1, self.observations - int(self.free.sum() + len(self.recordings) * self.fitted_states.sum()))

    @functools.cached_property
    def magnitude(self) -> float:
        """The norm of the weighted measurements."""
        return np.sqrt(self._sum_of_squares(recording.measurements for recording in self.recordings)) or 1.0

    @functools.cached_property
    def variation(self) -> float:
        """The sum of squares that is left by a constant for each output of each recording."""
        return self._sum_of_squares(centred(recording.measurements) for recording in self.recordings)

    def _sum_of_squares(self, tables: Iterable[Array]) -> float:
        pairs = zip(self.weights, tables, strict=True)
        return sum(float((weighted(weights, table) ** 2).sum()) for weights, table in pairs)


def sample_weights(measurements: Array, covariance: Array) -> Array:
    """For each sample, the matrix that gives its measured outputs unit noise and its missing ones no weight."""
    seen = np.isfinite(measurements)
    if seen.all():
        return np.broadcast_to(np.linalg.inv(np.linalg.cholesky(covariance)), (len(seen), *covariance.shape))
    # With a missing output decoupled from the rest, the others get their marginal covariance.
    both = seen[:, :, None] & seen[:, None, :]
    return np.linalg.inv(np.linalg.cholesky(np.where(both, covariance, np.eye(len(covariance))))) * both


def weighted(weights: Array, table: Array) -> Array:
    """A (samples, outputs) table under its `sample_weights`, with zero in the gaps."""
    return (weights @ np.where(np.isnan(table), 0.0, table)[:, :, None])[:, :, 0]


def centred(table: Array) -> Array:
    """Each column less its mean, with zero in the gaps."""
    seen = np.isfinite(table)
    means = np.where(seen, table, 0.0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen, table - means, 0.0)


def checked_problem(
    model: Model, guess: Any, recordings: Any, bounds: Any = None, fit_initial_state: Any = False, fixed: Any = ()
) -> Problem:
    require_model(model)
    names = model.parameter_names
    if not names:
        raise FimError("The model has no parameters to fit. List the unknown ones as Model(parameters=...).")
    values = named_vector(guess, "guess", names)
    low, high = bound_pair(bounds, "bounds", names)
    for name, value, least, most in zip(names, values, low, high, strict=True):
        if not least <= value <= most:
            raise FimError(f"The value of {name}, {value:g}, lies outside its bounds, {least:g} to {most:g}.")
    held = chosen(fixed, "fixed", names)
    low[held] = high[held] = values[held]
    states = chosen(fit_initial_state, "fit_initial_state", model.state_names)
    if (low == high).all() and not states.any():
        raise FimError("Every parameter is fixed, so there is nothing to fit. Free one, or use simulate.")
    runs = _checked_recordings(model, values, recordings)
    if 0 < states.sum() < len(states) and any(
        isinstance(r.experiment.initial_state, InitialStateFormula) for r in runs
    ):
        raise FimError(
            "fit_initial_state cannot name some of the states while initial_state holds parameters. "
            "Make the other unknown initial values parameters too."
        )
    known = model.noise_covariance
    covariance = np.eye(len(model.output_names)) if known is None else known
    problem = Problem(model, runs, values, low, high, states, covariance, known is not None)
    if not problem.observations:
        raise FimError("Every measurement is missing (NaN), so there is nothing to fit.")
    return problem


def chosen(given: Any, name: str, entries: Sequence[str]) -> Mask:
    """Which of `entries` are meant by True, False, a name or a list of names."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.full(len(entries), bool(given))
    wanted = [given] if isinstance(given, str) else given
    if isinstance(wanted, Mapping) or not isinstance(wanted, list | tuple | set | np.ndarray):
        raise FimError(f"{name} must be a list of names out of {', '.join(entries)}, but is {given!r:.100}.")
    if strangers := [entry for entry in wanted if not isinstance(entry, str) or entry not in entries]:
        raise FimError(f"{name} holds {strangers[0]!r:.100}, but may only hold the names {', '.join(entries)}.")
    return np.array([entry in wanted for entry in entries])


def _checked_recordings(model: Model, guess: Array, given: Any) -> tuple[Recording, ...]:
    recordings = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not recordings:
        raise FimError("recordings is empty; give at least one Recording.")
    for index, recording in enumerate(recordings):
        which = f"Recording {index}" if len(recordings) > 1 else "The recording"
        if not isinstance(recording, Recording):
            raise FimError(
                f"{which} must be a casadi_fim.Recording, but is {type(recording).__name__}. "
                "Make one with Recording(experiment, measurements) or read_recording."
            )
        checked_parameters(model, guess, recording.experiment)
        if (columns := recording.measurements.shape[1]) != len(model.output_names):
            raise FimError(
                f"{which} has {columns} columns of measurements, but the model has {len(model.output_names)} outputs "
                f"({', '.join(model.output_names)}). Fill an output that was not measured with NaN."
            )
    return recordings
