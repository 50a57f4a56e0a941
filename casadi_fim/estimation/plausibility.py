"""Whether residuals look like noise."""

from collections.abc import Sequence

import numpy as np

from casadi_fim.dynamics.identifiability import Identifiability
from casadi_fim.estimation.descent import Descent, natural_sizes
from casadi_fim.estimation.linearisation import Linearisation
from casadi_fim.numerics.arrays import Array

_SIGNIFICANT = 3.1  # Standard deviations: one false alarm in a thousand.
_MOST_LAGS = 5
_FEWEST_TO_JUDGE = 30


def exceeds_chance(squares: float, freedom: float) -> bool:
    """Whether a chi-square value is significant, by Wilson and Hilferty's approximation."""
    spread = 2 / (9 * freedom)
    return bool(np.cbrt(squares / freedom) > 1 - spread + _SIGNIFICANT * np.sqrt(spread))


def series_of(tables: Sequence[Array], output: int) -> list[Array]:
    """One output's values in each table, with the gaps closed up."""
    return [table[np.isfinite(table[:, output]), output] for table in tables]


def autocorrelations(series: Sequence[Array], lags: int) -> Array:
    """At lags 1 to `lags`, pooled over the series."""
    joined = np.concatenate([part for values in series for part in (values, np.zeros(lags))])
    return np.array([joined[lag:] @ joined[:-lag] for lag in range(1, lags + 1)]) / (joined @ joined or 1.0)


def are_correlated(residuals: Sequence[Array]) -> bool:
    """Ljung and Box's test, on all the outputs together."""
    statistic, freedom = 0.0, 0
    for output in range(residuals[0].shape[1]):
        series = series_of(residuals, output)
        count = sum(map(len, series))
        if lags := min(_MOST_LAGS, count // 5):
            statistic += (
                count * (count + 2) * (autocorrelations(series, lags) ** 2 / (count - 1 - np.arange(lags))).sum()
            )
            freedom += lags
    return freedom > 0 and exceeds_chance(statistic, freedom)


def is_convincing(descent: Descent) -> bool:
    """Whether a minimum explains the data so well that a search for a better one is not worth its time."""
    point, problem = descent.point, descent.point.shooting.problem
    if not descent.converged:
        return False
    rows = Linearisation(point, natural_sizes(point)).reduced()[0][:, :-1][:, problem.free]
    variances = np.diag(Identifiability(rows.T @ rows).covariance()) if problem.free.any() else np.empty(0)
    if np.isinf(variances).any():
        return False
    errors, values = np.sqrt(variances * point.squares / problem.redundancy), point.parameters[problem.free]
    # A parameter that has run far from its guess and is now undetermined has most likely strayed onto a plateau.
    vague = errors > np.abs(values)
    guess = np.abs(problem.guess[problem.free])
    if problem.noise_is_known and not exceeds_chance(point.squares, problem.redundancy):
        return not (vague & (np.abs(values) > 100 * guess) & (guess > 0)).any()
    on_bound = ((point.parameters == problem.low) | (point.parameters == problem.high))[problem.free]
    if (vague & ~on_bound).any():
        return False
    if point.squares < 0.01 * problem.variation:
        return True
    can_judge = problem.redundancy >= _FEWEST_TO_JUDGE and not problem.noise_is_known
    return can_judge and point.squares < 0.5 * problem.variation and not are_correlated(point.weighted_residuals())
