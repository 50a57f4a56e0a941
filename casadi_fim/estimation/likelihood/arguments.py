"""From what a user passes to `estimate` and `validate` to a checked `Problem`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import FimError
from casadi_fim.estimation.likelihood.losses import LOSSES
from casadi_fim.estimation.likelihood.observations import is_correlated
from casadi_fim.estimation.likelihood.prior import PriorLike, prior_formula
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.estimation.likelihood.roles import in_equations, in_noise
from casadi_fim.estimation.likelihood.unknown_noise import added_disturbances, with_unknown_noise
from casadi_fim.estimation.recording import Recording, Recordings, in_order_of, under_limit
from casadi_fim.numerics.values.aliases import Bounds, Values
from casadi_fim.numerics.values.arrays import Array, Mask, bound_pair, named_vector

Names: TypeAlias = str | Collection[str] | bool | None  # True is all of them.
NoiseName: TypeAlias = Literal["pooled", "per_output", "process"]

ESTIMATED_NOISES = ("pooled", "per_output", "process")


def checked_problem(
    model: Model,
    guess: Values,
    recordings: Recordings,
    bounds: Bounds | None = None,
    fit_initial_state: Names = False,
    fixed: Names = (),
    *,
    separate: Names = (),
    noise: str | None = None,
    loss: str = "squares",
    prior: PriorLike | None = None,
    guess_name: str = "guess",
) -> Problem:
    require_model(model)
    names = model.parameter_names
    values = named_vector(guess, guess_name, names)
    low, high = checked_bounds(bounds, values, names)
    held = chosen(fixed, "fixed", names)
    low[held] = high[held] = values[held]
    if not isinstance(loss, str) or loss not in LOSSES:
        raise FimError(f"loss must be one of {', '.join(LOSSES)}, but is {loss!r:.100}.")
    runs, apart = _checked_recordings(model, recordings), chosen(separate, "separate", names)
    copies = np.where(apart, len(runs), 1)
    problem = Problem(
        model,
        runs,
        values.repeat(copies),
        low.repeat(copies),
        high.repeat(copies),
        chosen(fit_initial_state, "fit_initial_state", model.state_names),
        apart,
        _kind_of_noise(model, runs, noise, low < high),
        loss,
        prior_formula(prior, names),
    )
    if problem.noise == "process" or (problem.estimates_scale and noise_of(model).disturbed.any()):
        problem = _with_hidden_noise(problem)
    _require_solvable(problem)
    return problem


def checked_bounds(bounds: Bounds | None, values: Array, names: Sequence[str]) -> tuple[Array, Array]:
    low, high = bound_pair(bounds, "bounds", names)
    for name, value, least, most in zip(names, values, low, high, strict=True):
        if not least <= value <= most:
            raise FimError(f"The value of {name}, {value:g}, lies outside its bounds, {least:g} to {most:g}.")
    return low, high


def chosen(given: Any, name: str, entries: Sequence[str]) -> Mask:
    """Which of `entries` are meant by True, False, a name or a list of names."""
    if given is None or isinstance(given, bool | np.bool_):
        return np.full(len(entries), bool(given))
    wanted = [given] if isinstance(given, str) else given
    if isinstance(wanted, Mapping) or not isinstance(wanted, Collection):
        raise FimError(f"{name} must be a list of names out of {', '.join(entries)}, but is {given!r:.100}.")
    if strangers := [entry for entry in wanted if not isinstance(entry, str) or entry not in entries]:
        raise FimError(f"{name} holds {strangers[0]!r:.100}, but may only hold the names {', '.join(entries)}.")
    return np.array([entry in list(wanted) for entry in entries], dtype=bool)


def _checked_recordings(model: Model, given: Any) -> tuple[Recording, ...]:
    recordings, checked = tuple(given) if isinstance(given, list | tuple) else (given,), []
    if not recordings:
        raise FimError("recordings is empty; give at least one Recording.")
    for index, recording in enumerate(recordings):
        which = f"Recording {index}" if len(recordings) > 1 else "The recording"
        if not isinstance(recording, Recording):
            raise FimError(
                f"{which} must be a casadi_fim.Recording, but is {type(recording).__name__}. "
                "Make one with Recording(experiment, measurements) or read_recording."
            )
        checked.append(run := in_order_of(recording, model.output_names, which))
        if (log := noise_of(model).log).any():
            values = np.where(under := under_limit(run), run.detection_limit if under.any() else 0, run.measurements)
            if len(wrong := np.argwhere(log & (values <= 0))):
                row, column = wrong[0]
                raise FimError(
                    f"{which} has {values[row, column]:g} for {model.output_names[column]} in row {row}, but log noise "
                    "needs positive values. Give the Recording a positive detection_limit, or make that value NaN."
                )
    return tuple(checked)


def _kind_of_noise(model: Model, recordings: Sequence[Recording], asked: Any, free: Mask) -> str:
    if not isinstance(asked, str | None) or asked not in (None, *ESTIMATED_NOISES):
        raise FimError(
            f'noise must be "pooled", "per_output" or "process", but is {asked!r:.100}. Known noise goes in the Model.'
        )
    described, sized = noise_of(model), [run.deviations is not None for run in recordings]
    if any(sized) and asked != "process" and (asked or not described.known):
        unsized = (np.isfinite(r.measurements) & (r.deviations is None or np.isnan(r.deviations)) for r in recordings)
        if any(mask.any() for mask in unsized):
            raise FimError(
                "Some measurements have deviations and some have none. Give them all, or use the model's noise."
            )
    if asked is not None:
        return asked
    if not described.known and not any(sized):
        return "per_output" if described.disturbed.any() else "pooled"
    return described_noise(model, free)


def described_noise(model: Model, free: Mask) -> str:
    return "fitted" if not noise_of(model).plain and (in_noise(model) & ~in_equations(model) & free).any() else "known"


def _with_hidden_noise(problem: Problem) -> Problem:
    """The search puts its own first values in place of these ones."""
    model = with_unknown_noise(problem.model, problem.noise)
    ones = np.ones(len(model.parameter_names) - len(problem.model.parameter_names))
    return replace(
        problem,
        model=model,
        guess=np.r_[problem.guess, ones],
        low=np.r_[problem.low, 0 * ones],
        high=np.r_[problem.high, np.inf * ones],
        separate=np.r_[problem.separate, ones < 0],
        hidden=len(ones),
        disturbances=tuple(np.flatnonzero(added_disturbances(problem.model, problem.noise))),
    )


def _require_solvable(problem: Problem) -> None:
    states, setups = problem.fitted_states, problem.setups
    if 0 < states.sum() < len(states) and any(setup.start_varies for setup in setups):
        raise FimError(
            "fit_initial_state cannot name some of the states while initial_state holds parameters or is Steady. "
            "Make the other unknown initial values parameters too."
        )
    if not problem.observations:
        raise FimError("Every measurement is missing (NaN), so there is nothing to fit.")
    if not problem.censored.any():
        return
    if problem.is_filtered or is_correlated(problem.covariance):
        raise FimError(
            "Values under a detection_limit need independent errors, so they cannot be combined with drift, process "
            "noise or a noise_covariance that is not diagonal. Make those values NaN, or leave that noise out."
        )
    if not problem.noise_is_known and (problem.censored == problem.seen).all():
        raise FimError("Every measurement is under its detection_limit, so the noise cannot be estimated.")
