"""Whether residuals look like noise."""

from collections.abc import Sequence

import numpy as np

from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.estimation.descents.descent import Descent, integration_error, is_exact, natural_sizes
from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, Mask

SIGNIFICANT = 3.1  # Standard deviations: one false alarm in a thousand.
_WORTH_A_SEARCH = 4.5
_MOST_LAGS = 5
_FEWEST_TO_JUDGE = 30
_MOST_UNEXPLAINED = 0.5  # Of the variation.
_CLEARLY_LOWER = 0.1  # In the objective, which is twice the negative log-likelihood.


def chi_square_deviations(squares: float, freedom: float) -> float:
    """A chi-square value as the normal one that is as rare, by Wilson and Hilferty's approximation."""
    spread = 2 / (9 * freedom)
    return float((np.cbrt(squares / freedom) - 1 + spread) / np.sqrt(spread))


def series_of(tables: Sequence[Array], output: int) -> list[Array]:
    """One output's values in each table, with the gaps closed up."""
    return [table[np.isfinite(table[:, output]), output] for table in tables]


def autocorrelations(series: Sequence[Array], lags: int) -> Array:
    """At lags 1 to `lags`, pooled over the series."""
    joined = np.concatenate([part for values in series for part in (values, np.zeros(lags))])
    return np.array([joined[lag:] @ joined[:-lag] for lag in range(1, lags + 1)]) / (joined @ joined or 1.0)


def correlation(residuals: Sequence[Array]) -> float:
    """The evidence of Ljung and Box's test on all the outputs together, in standard deviations."""
    statistic, freedom = 0.0, 0
    for output in range(residuals[0].shape[1]):
        series = series_of(residuals, output)
        count = sum(map(len, series))
        if lags := min(_MOST_LAGS, count // 5):
            statistic += (
                count * (count + 2) * (autocorrelations(series, lags) ** 2 / (count - 1 - np.arange(lags))).sum()
            )
            freedom += lags
    return chi_square_deviations(statistic, freedom) if freedom else 0.0


def is_plausible(descent: Descent) -> bool:
    """Whether a minimum explains so much that a better one is more likely to need another model than another start."""
    point = descent.point
    return descent.converged and point.squares < _MOST_UNEXPLAINED * point.variation


def is_convincing(descent: Descent, found_twice: bool = False) -> bool:
    """Whether a minimum explains the data so well that a search for a better one is not worth its time."""
    point, problem = descent.point, descent.point.shooting.problem
    if not descent.converged:
        return False
    if problem.has_one_minimum:
        return True
    noise_fits = problem.noise_is_known and chi_square_deviations(point.squares, problem.redundancy) < _WORTH_A_SEARCH
    idle, vague = _undetermined(point, descent.linearisation)
    values, guess = np.abs(point.parameters), np.abs(problem.guess)
    unexplained = point.squares / point.variation if point.variation else np.inf
    is_near = (values <= 3 * guess) & (guess <= 3 * values) | (guess == 0) | problem.of_noise
    # These were followed downhill all the way, so have not strayed.
    gone = (idle | vague) & (False if descent.running_off is None else descent.running_off)
    if gone.any() and is_plausible(descent) and (gone | is_near & ~idle & ~vague).all():
        return True
    # A parameter that has run far from its guess and is now undetermined has most likely strayed onto a plateau.
    strayed = vague & (values > 100 * guess) & (guess > 0)
    if not all(_plateau_is_lowest(point, index) for index in np.flatnonzero(strayed).tolist()):
        return False
    # Where bounds span decades, as in most biological networks, the data usually fix only some combinations.
    vague &= ~problem.logarithmic
    if all(_plateau_is_lowest(point, index) for index in np.flatnonzero(idle & ~strayed).tolist()):
        idle[:] = False
    if noise_fits and not idle.any():
        return True
    if problem.is_filtered and not idle.any() and not problem.noise_is_known:
        return _filter_explains(point) or found_twice
    if idle.any() or (vague.any() and not found_twice):
        return False
    if found_twice and unexplained < (0.01 if vague.any() else 0.5):
        return True
    if unexplained < 0.01 and is_near.all():
        return True
    # Residuals that pass for noise say the more, the more of them there are.
    allowed = 0.5 if problem.redundancy >= _FEWEST_TO_JUDGE else 0.03
    return is_exact(point) or (unexplained < allowed and correlation(point.weighted_residuals()) < SIGNIFICANT)


def _plateau_is_lowest(point: Point, index: int) -> bool:
    """Whether no other value of this parameter, between its bounds, leads down from the plateau that it is on.

    The data may well say no more than "very fast" or "negligible". Each side is followed, by decades, until
    the objective climbs.
    """
    problem = point.shooting.problem
    if not problem.logarithmic[index]:
        return False
    for bound in (problem.low[index], problem.high[index]):
        now = point.parameters[index]
        for value in np.geomspace(now, bound, 2 + int(abs(np.log10(bound / now))))[1:]:
            unknowns = point.unknowns.copy()
            unknowns[index] = value
            trial = point.shooting.attempt(unknowns, point.accuracy)
            if trial is None or trial.objective > point.objective + SIGNIFICANT**2:
                break
            if trial.objective < point.objective - _CLEARLY_LOWER:
                return False
    return True


def _filter_explains(point: Point) -> bool:
    """A filter follows the data, which leaves few false minima. But a drift can grow to take the signal's place."""
    problem = point.shooting.problem
    drifts = point.forecasts[0].deviations[0] ** 2 / problem.variances
    return point.squares < 0.5 * point.variation and bool((drifts[noise_of(problem.model).drifting] < 0.1).all())


def is_on_plateau(point: Point) -> bool:
    return bool(_undetermined(point)[1].any())


def _undetermined(point: Point, model: Linearisation | None = None) -> tuple[Mask, Mask]:
    """The parameters that hardly affect the outputs, and those whose standard error exceeds their value."""
    problem, count = point.shooting.problem, point.shooting.count
    model = model or Linearisation(point, natural_sizes(point))
    sizes, noise = model.sizes, np.sqrt(point.squares / problem.redundancy) + integration_error(point)
    inside = (point.parameters > problem.low) & (point.parameters < problem.high) & ~problem.of_noise
    rows = model.reduced()[0][:, :-1] * problem.free
    errors = noise * np.sqrt(np.diag(Identifiability(rows.T @ rows).covariance()))
    return inside & ((point.influences * sizes)[:count] < 1e-3 * noise), inside & (errors > np.abs(point.parameters))
