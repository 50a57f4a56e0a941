"""What a user should be told before trusting a fit's numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.likelihood.shooting import Point
from casadi_fim.estimation.search.descent import integration_error
from casadi_fim.estimation.search.plausibility import are_correlated, autocorrelations, exceeds_chance, series_of
from casadi_fim.numerics.arrays import Array

_UNEQUAL_NOISE = 3.0  # A ratio of standard deviations.
_FEWEST_FOR_A_VARIANCE = 8


def diagnose(point: Point, uncertainty: Uncertainty) -> tuple[str, ...]:
    return (*_about_parameters(point, uncertainty), *_about_residuals(point, uncertainty))


def _about_parameters(point: Point, uncertainty: Uncertainty) -> Iterator[str]:
    problem = point.shooting.problem
    proviso = ", once the fitted initial states adjust" if problem.fitted_states.any() else ""
    for combination in uncertainty.unidentifiable():
        yield f"Not identifiable: {combination}{proviso}. Fix a parameter, or add an experiment that shows it."
    for name, value, low, high in zip(
        problem.model.parameter_names, point.parameters, problem.low, problem.high, strict=True
    ):
        if low < high and value in (low, high):
            side = "lower" if value == low else "upper"
            yield f"{name} is on its {side} bound, where a standard error is only a rough guide. Use profile()."


def _about_residuals(point: Point, uncertainty: Uncertainty) -> Iterator[str]:
    problem, residuals = point.shooting.problem, point.weighted_residuals()
    if uncertainty.freedom < 1:
        if not problem.noise_is_known:
            yield "No measurement is left over to estimate the noise. Add some, or give the model a noise_covariance."
        return
    if point.misfit <= (100 * integration_error(point)) ** 2:
        return
    correlated = are_correlated(residuals)
    too_large = problem.noise_is_known and exceeds_chance(point.misfit, uncertainty.freedom)
    if (correlated or too_large) and point.misfit > 0.5 * problem.variation:
        yield (
            "The model explains less than half of the data's variation. This may be a local minimum: "
            "look at plots.fit, and try another guess or more starts."
        )
    if too_large:
        yield (
            f"The residuals are {np.sqrt(point.misfit / uncertainty.freedom):.3g} times the model's noise (chi-square "
            f"{point.misfit:.5g} on {uncertainty.freedom} degrees of freedom), so the standard errors are too small. "
            "Use the robust ones."
        )
    outputs = [series_of(residuals, j) for j in range(residuals[0].shape[1])]
    if correlated:
        strongest = max((autocorrelations(series, 1)[0] for series in outputs), key=abs)
        yield (
            f"The residuals are correlated in time (lag-1 autocorrelation {strongest:.2f}), but the standard errors "
            "assume that they are not. Use the robust ones."
        )
    if not problem.noise_is_known:
        yield from _about_unequal_noise(problem.model.output_names, [np.concatenate(series) for series in outputs])


def _about_unequal_noise(names: Sequence[str], residuals: Sequence[Array]) -> Iterator[str]:
    pairs = zip(names, residuals, strict=True)
    sizes = {name: np.sqrt(np.mean(r**2)) for name, r in pairs if len(r) >= _FEWEST_FOR_A_VARIANCE and r.any()}
    if sizes and max(sizes.values()) > _UNEQUAL_NOISE * min(sizes.values()):
        least, *_, most = sorted(sizes, key=sizes.__getitem__)
        yield (
            f"The residuals of {most} are {sizes[most] / sizes[least]:.3g} times those of {least}, but the fit weighs "
            'them alike. Pass noise="per_output", or give the model a noise_covariance.'
        )
