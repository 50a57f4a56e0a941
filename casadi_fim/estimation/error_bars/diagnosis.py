"""What a user should be told before trusting a fit's numbers, and which error bars to quote."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.estimation.descents.descent import is_exact
from casadi_fim.estimation.error_bars.patterns import outliers
from casadi_fim.estimation.error_bars.robust import Robust
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.search.plausibility import SIGNIFICANT, autocorrelations, chi_square_deviations, series_of
from casadi_fim.numerics.values.arrays import Mask

_UNEQUAL_NOISE = 3.0  # A ratio of standard deviations.
_FEWEST_FOR_A_VARIANCE = 8
_MOST_NAMED = 5
_FAR = 3  # Times the guess.


@dataclass(frozen=True)
class Diagnosis:
    warnings: tuple[str, ...]
    outliers: tuple[tuple[int, int, int], ...]
    noise_is_as_assumed: bool


def diagnose(uncertainty: Uncertainty, robust: Robust, running_off: Mask | None) -> Diagnosis:
    point, problem = uncertainty.point, uncertainty.point.shooting.problem
    undriven = list(_about_what_drives(uncertainty))
    warnings = [*undriven, *_about_infinity(uncertainty, running_off), *_about_parameters(uncertainty)]
    if uncertainty.freedom < 1 and not problem.noise_is_known:
        warnings.append("No measurement is left over to estimate the noise. Add some, or give the model its noise.")
    if uncertainty.freedom < 1 or is_exact(point):
        return Diagnosis(tuple(warnings), (), True)
    spent, least = problem.observations - uncertainty.freedom, float(problem.noise_is_known)
    far = outliers(point.weighted_residuals(), spent, least)
    faults = [
        *_about_size(uncertainty, robust, not undriven),
        *_about_patterns(point, robust),
        *_about_unequal_outputs(point),
    ]
    if far:
        warnings.append(_about_outliers(point, far))
    return Diagnosis((*warnings, *faults), tuple(far), not faults and not (far and problem.loss == "squares"))


def _about_what_drives(uncertainty: Uncertainty) -> Iterator[str]:
    """A run with no input, or one at rest, is only suspect if the fit goes badly."""
    point, problem = uncertainty.point, uncertainty.point.shooting.problem
    model, runs = problem.model, problem.recordings
    if is_exact(point) or (point.misfit < 0.5 * point.variation and not uncertainty.unidentifiable()):
        return
    states = point.by_recording([forecast.states for forecast in point.forecasts])
    is_still = [part.size > part.shape[1] and not np.ptp(part, axis=0).any() for part in states]
    if lacking := [k for k, run in enumerate(runs) if model.input_names and run.experiment.input is None]:
        yield (
            f"{f'Recording {lacking[0]}' if len(runs) > 1 else 'The recording'} gives no "
            f"{_listed(model.input_names, 'or')}, so the input is taken as zero"
            f"{', and the model never moves' * is_still[lacking[0]]}. Give its Experiment the input=, which may be 0."
        )
    elif all(is_still):
        yield "The model starts at rest and never moves. Check the initial state, the input and the doses."


def _about_infinity(uncertainty: Uncertainty, running_off: Mask | None) -> Iterator[str]:
    if running_off is None or not running_off.any():
        return
    problem = uncertainty.point.shooting.problem
    values, errors = uncertainty.point.parameters[: problem.shown], np.sqrt(np.diag(uncertainty.covariance()))
    has_grown = np.abs(values) > _FAR * np.abs(problem.guess[: problem.shown])
    for index in np.flatnonzero(running_off[: problem.shown] & has_grown & (errors > np.abs(values))):
        yield (
            f"{problem.names[index]} runs off to {'minus ' * bool(values[index] < 0)}infinity. The data set it no "
            f"limit, and {values[index]:.3g} is only where the search left it. Simplify the model, or fix it."
        )


def _about_parameters(uncertainty: Uncertainty) -> Iterator[str]:
    point, problem = uncertainty.point, uncertainty.point.shooting.problem
    proviso = ", once the fitted initial states adjust" if problem.fitted_states.any() else ""
    for combination in uncertainty.unidentifiable():
        yield f"Not identifiable: {combination}{proviso}. Fix a parameter, or add an experiment that shows it."
    for name, value, low, high in zip(
        problem.names[: problem.shown], point.parameters, problem.low, problem.high, strict=False
    ):
        if low < high and value in (low, high):
            side = "lower" if value == low else "upper"
            yield f"{name} is on its {side} bound, where a standard error is only a rough guide. Use profile()."
    for index in range(problem.shown, len(problem.guess) - len(problem.disturbances)):
        if point.parameters[index] == problem.low[index] and point.influences[index] and not is_exact(point):
            yield (
                f"The data cannot tell {problem.names[index]} from zero beside the disturbances, so it is held at "
                f"{problem.low[index]:.3g}, the least that they could show."
            )
    for group in problem.scale_groups if problem.noise == "per_output" else ():
        if len(sharing := np.array(problem.model.output_names)[group & problem.seen.any(axis=0)]) > 1:
            yield (
                f"Of {_listed(sharing, 'and')}, not all have more values than the fit has unknowns, so they share one "
                "variance, relative to each one's size. Give the model their noise."
            )


def _about_size(uncertainty: Uncertainty, robust: Robust, may_be_local: bool) -> Iterator[str]:
    point, freedom = uncertainty.point, uncertainty.freedom
    problem = point.shooting.problem
    too_large = not problem.estimates_scale and chi_square_deviations(point.misfit, freedom) > SIGNIFICANT
    too_large &= problem.noise_is_known or point.misfit > 1.2 * problem.observations
    if (robust.correlated or too_large) and point.misfit > 0.5 * point.variation:
        advice = "This may be a local minimum: look at plots.fit, and try another guess or more starts."
        advice *= may_be_local and problem.unknowns > 0
        yield f"The model explains less than half of the data's variation. {advice}".strip()
    if too_large:
        yield (
            f"The residuals are {np.sqrt(point.misfit / freedom):.3g} times the model's noise (chi-square "
            f"{point.misfit:.5g} on {freedom} degrees of freedom)"
            + (", so the standard errors are too small. Use the robust ones." if problem.free.any() else ".")
        )


def _about_patterns(point: Point, robust: Robust) -> Iterator[str]:
    problem, residuals = point.shooting.problem, point.weighted_residuals()
    if robust.correlated:
        strongest = max((autocorrelations(series_of(residuals, j), 1)[0] for j in range(len(point.scales))), key=abs)
        yield f"The residuals are correlated in time (lag-1 autocorrelation {strongest:.2f})" + (
            ", but the standard errors assume that they are not. Use the robust ones." if problem.free.any() else "."
        )
    if robust.period:
        yield (
            f"The residuals hold a cycle with a period of {robust.period:.3g}. The robust errors allow for it. For a "
            "better estimate, add it to the model."
        )
    if robust.causes:
        yield _about_causes(robust.causes, problem.is_filtered)
    if robust.uneven:
        yield (
            "The noise is uneven: its size changes with time or with the output. The robust errors allow for that. "
            "For a better estimate, give the model a Noise that is proportional or log, or the Recording deviations."
        )
    if robust.recordings_disagree:
        yield (
            "The recordings disagree with each other more than their noise explains. The robust errors allow for that. "
            "If a parameter differs between them, name it in separate."
        )


def _about_causes(causes: Sequence[tuple[str, str]], is_filtered: bool) -> str:
    if is_filtered:
        return "Slow errors remain, so the noise or the model is not as described. The robust errors allow for them."
    names = {
        kind: [name for other, name in causes if other == kind] for kind in ("drift", "state", "input", "parameter")
    }
    phrases = {
        "drift": "a drift in the sensor of {}",
        "state": "a disturbance of {}",
        "input": "noise on the input {}",
        "parameter": "a change in {} as the run goes on",
    }
    seen = [
        phrases[kind].format(_listed(found, "and" if kind == "drift" else "or"))
        for kind, found in names.items()
        if found
    ]
    remedies = ["give the model Noise(drift=, drift_time=)"] * bool(names["drift"])
    remedies += ['pass noise="process"'] * bool(names["state"] or names["input"])
    remedies += ["look for a term that the model lacks"] * bool(names["parameter"])
    return (
        f"The residuals look like {', or like '.join(seen)}. An error in the model can look the same. The fit absorbs "
        f"part of that, and the robust errors allow for it. For a better estimate, {_listed(remedies, 'or')}."
    )


def _about_unequal_outputs(point: Point) -> Iterator[str]:
    problem = point.shooting.problem
    if problem.noise != "pooled":
        return
    columns = (column[np.isfinite(column)] for column in np.concatenate(point.weighted_residuals()).T)
    pairs = zip(problem.model.output_names, columns, strict=True)
    sizes = {name: np.sqrt(np.mean(r**2)) for name, r in pairs if len(r) >= _FEWEST_FOR_A_VARIANCE and r.any()}
    if sizes and max(sizes.values()) > _UNEQUAL_NOISE * min(sizes.values()):
        least, *_, most = sorted(sizes, key=sizes.__getitem__)
        yield (
            f"The residuals of {most} are {sizes[most] / sizes[least]:.3g} times those of {least}, but the fit weighs "
            'them alike. Pass noise="per_output", or give the model its noise.'
        )


def _about_outliers(point: Point, far: Sequence[tuple[int, int, int]]) -> str:
    problem = point.shooting.problem
    places = [
        f"{problem.model.output_names[output]} at t = {problem.recordings[index].times[row]:.6g} (row {row}"
        + f" of recording {index}" * (len(problem.recordings) > 1)
        + ")"
        for index, row, output in far[:_MOST_NAMED]
    ]
    places += [f"{len(far) - _MOST_NAMED} more in .outliers"] * (len(far) > _MOST_NAMED)
    remedy = 'Make them NaN, or pass loss="huber".' if problem.loss == "squares" else "The loss limits their pull."
    return f"Outliers, far beyond the other residuals: {_listed(places, 'and')}. {remedy}"


def _listed(items: Sequence[str] | np.ndarray, word: str) -> str:
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else items[0]
