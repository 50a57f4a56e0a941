"""Error bars that take the noise from the residuals, whatever the likelihood assumed.

To first order the estimate's error is G' e, for the noise e and the fit's influence weights G. Its covariance is
G' Cov(e) G, and these steps estimate Cov(e):

1. A steady sine is taken out, and its effect is added back at the end (`cycle`).
2. Each output's noise is an autoregression, or white if no correlation shows (`autoregression`). Its innovations may
   each have their own variance: the HC2 sandwich of MacKinnon and White, after prewhitening. A variance that grows with
   the output is fitted too, as a few samples cannot each show their own (`proportional`).
3. If stretches of the record pull the estimate apart, or the autoregression cannot be trusted at low frequencies, the
   noise is a sum of variance components, sized by the restricted likelihood of Patterson and Thompson (`slow_noise`).
4. Three or more recordings also give their own scatter: the cluster-robust CR2 of Bell and McCaffrey.

The widest of these holds, with Satterthwaite's degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.estimation.descents.descent import is_exact
from casadi_fim.estimation.error_bars.autoregression import Whitened, whiten
from casadi_fim.estimation.error_bars.cycle import Cycle, strongest_cycle
from casadi_fim.estimation.error_bars.patterns import disagreement, slowness, unevenness
from casadi_fim.estimation.error_bars.proportional import proportional_noise
from casadi_fim.estimation.error_bars.rows import Rows, envelope
from casadi_fim.estimation.error_bars.slow_noise import slow_noise
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.error_bars.variance_components import LEAST_FREEDOM, widest
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.search.plausibility import SIGNIFICANT, chi_square_deviations, correlation
from casadi_fim.numerics.values.arrays import Array, Indices, nonzero_sizes

# Evidence, in standard deviations. Error bars heed less of it than a warning does: a false alarm only widens them.
# Under independent noise of one size, a hint comes by chance in 7% of tests, and a sign in 0.6%.
_HINT, _SIGN = 1.5, 2.5
_FEW_VALUES = 4
_MANY_VALUES = 30  # With fewer, a variance for each value is too noisy to use without a hint of unevenness.
_SHORT_RECORD, _LONG_RECORD = 5, 100  # In independent stretches.
_STRETCHES = 6
_MANY_RECORDINGS, _LARGEST_SHARE = 20, 0.5
_STRONG = 0.6  # A correlation.


@dataclass(frozen=True)
class Robust:
    """`inner` is the covariance of the errors that `Uncertainty.root` takes. The rest says what the residuals show."""

    inner: Array
    freedom: float
    correlated: bool = False
    uneven: bool = False
    causes: tuple[tuple[str, str], ...] = ()  # As in `SlowNoise`.
    recordings_disagree: bool = False
    period: float | None = None  # Of a cycle.


def robust_errors(uncertainty: Uncertainty) -> Robust:
    point, count = uncertainty.point, uncertainty.root.shape[1]
    problem = point.shooting.problem
    if uncertainty.freedom < 1:
        return Robust(np.full((max(count, 1),) * 2, np.inf), 1.0)
    root = uncertainty.root[np.flatnonzero(problem.free) < problem.shown]
    memory = 0.0 if is_exact(point) else correlation(point.weighted_residuals())
    if is_exact(point) or not root.any():
        return Robust(uncertainty.variance * np.eye(count), uncertainty.freedom, memory > SIGNIFICANT)
    rows, is_correlated = Rows(uncertainty), memory > SIGNIFICANT
    whitened = whiten(rows.residuals, rows.slopes, rows.bases, root)
    if cycle := _significant_cycle(point, rows, whitened, root):
        rows.residuals = cycle.residuals
        whitened = whiten(rows.residuals, rows.slopes, rows.bases, root)
        memory = correlation([table[:, : rows.outputs] for table in rows.residuals])
    slow = _slowness(whitened.innovations, whitened.gains, rows.starts)
    if (whitened.has_memory or max(memory, slow) > _SIGN) and _is_only_uneven(point, rows):
        whitened, memory, slow = whiten(rows.residuals, rows.slopes, rows.bases, root, highest_order=0), 0.0, 0.0
        is_correlated &= cycle is not None
    robust = replace(_for_uneven_noise(uncertainty, rows, whitened, root), correlated=is_correlated)
    # Where the disturbances were estimated, those that came out as zero are seldom ruled out.
    if problem.disturbances or slow > _SIGN or (memory > _SIGN and not _is_enough(whitened)):
        robust = _for_slow_noise(robust, uncertainty, rows, whitened, root)
        robust = robust if max(slow, memory) > SIGNIFICANT else replace(robust, causes=())
    return replace(robust, inner=robust.inner + cycle.covariance, period=cycle.period) if cycle else robust


def _significant_cycle(point: Point, rows: Rows, whitened: Whitened, root: Array) -> Cycle | None:
    """By Schwarz's criterion against the autoregression alone, in which a frequency counts as three coefficients."""
    times = [run.times for run in point.shooting.problem.recordings]
    if not whitened.has_memory or len(rows.joined) < _MANY_VALUES or (cycle := strongest_cycle(rows, times)) is None:
        return None
    pairs = zip(whitened.noises, whiten(cycle.residuals, rows.slopes, rows.bases, root).noises, strict=True)
    counts = np.isfinite(np.concatenate(rows.residuals)).sum(axis=0)
    gains = [np.log(old.variance / new.variance) if old.variance * new.variance else 0.0 for old, new in pairs]
    return cycle if counts @ gains > (3 + 2 * rows.outputs * len(times)) * np.log(counts.sum()) else None


def _slowness(innovations: Array, gains: Array, starts: Indices) -> float:
    scores = np.einsum("sj,sjp->sp", np.nan_to_num(innovations), gains)
    return max(slowness(scores), disagreement(scores, starts) if len(starts) > 2 else 0.0)


def _is_only_uneven(point: Point, rows: Rows) -> bool:
    """Whether what looks like correlation goes once the residuals are weighted by their local size."""
    if unevenness(np.concatenate(rows.residuals), point.outputs) < _HINT:
        return False
    even, basis = rows.evened()
    return bool(basis.size) and max(correlation(point.split(even)), _slowness(even, basis, rows.starts)) < _SIGN


def _for_uneven_noise(uncertainty: Uncertainty, rows: Rows, whitened: Whitened, root: Array) -> Robust:
    point = uncertainty.point
    levels = point.outputs
    leverages = np.concatenate([(basis**2).sum(axis=2) for basis in rows.bases])
    uneven = unevenness(whitened.innovations, levels)
    robust = _sandwich(whitened, leverages, root, uneven, uncertainty.freedom)
    may_grow = uneven > _HINT or uncertainty.freedom < _MANY_VALUES
    if may_grow and uncertainty.freedom >= _FEW_VALUES and point.channels == rows.outputs:
        sizes = nonzero_sizes(np.sqrt([noise.variance for noise in whitened.noises]))
        basis = (rows.bases[0] if len(rows.bases) == 1 else rows.joined) / sizes[:, None]
        growing, evidence = proportional_noise(whitened.innovations, basis, whitened.gains, levels)
        if evidence > _HINT:
            robust = replace(
                robust, inner=widest(robust.inner, growing), uneven=robust.uneven or evidence > SIGNIFICANT
            )
    return replace(robust, inner=robust.inner + _rest(rows.joined, uncertainty.variance))


def _for_slow_noise(robust: Robust, uncertainty: Uncertainty, rows: Rows, whitened: Whitened, root: Array) -> Robust:
    point, outputs = uncertainty.point, slice(rows.outputs)
    values, slopes = np.nan_to_num(np.concatenate(rows.residuals)[:, outputs]), rows.joined[:, outputs]
    sizes = envelope(whitened.innovations[:, outputs]) if robust.uneven else None
    rest, quick = _rest(slopes, uncertainty.variance), robust
    if found := slow_noise(point, values, slopes, [basis[:, outputs] for basis in rows.states], root, sizes):
        inner, freedom = widest(found.covariance + rest, robust.inner), min(found.freedom, uncertainty.freedom)
        robust = replace(robust, inner=inner, freedom=freedom, causes=found.causes)
    starts, has_recordings = rows.starts, len(rows.starts) > 2
    if not has_recordings:
        if not point.shooting.problem.is_filtered or len(values) < _MANY_VALUES:
            return robust
        starts = np.arange(_STRETCHES) * len(values) // _STRETCHES  # A filter leaves them independent too.
    (scatter, largest_share), freedom = _scatter(values, slopes, starts), len(starts) - 1
    ratio = (_variances(scatter, root) / nonzero_sizes(_variances(robust.inner, root))).max()
    evidence = chi_square_deviations(ratio * freedom, freedom)
    robust = replace(robust, recordings_disagree=has_recordings and evidence > SIGNIFICANT)
    if len(starts) >= _MANY_RECORDINGS and largest_share < _LARGEST_SHARE:  # Then no model of the noise is needed.
        return replace(robust, inner=widest(scatter + rest, quick.inner), freedom=freedom)
    if evidence < _HINT:
        return robust
    return replace(robust, inner=widest(scatter, robust.inner), freedom=min(robust.freedom, freedom))


def _is_enough(whitened: Whitened) -> bool:
    """Whether the autoregression can be trusted down to the slowest changes.

    It can in a long record. So can one term that explains a strong correlation, since any white part would need more,
    if it forecasts clearly better than a spectrum of 1 / f does.
    """
    noises = [noise for noise in whitened.noises if len(noise.polynomial) > 1]
    is_simple = all(len(n.polynomial) == 2 and abs(n.polynomial[1]) > _STRONG and n.beats_long_memory for n in noises)
    return bool(noises) and whitened.freedom > (_SHORT_RECORD if is_simple else _LONG_RECORD)


def _rest(slopes: Array, variance: float) -> Array:
    """The covariance that is due to rows other than these."""
    rows = slopes.reshape(-1, slopes.shape[2])
    rest = np.eye(rows.shape[1]) - rows.T @ rows
    return variance * rest * (np.trace(rest) > 1e-4)  # Less is rounding.


def _sandwich(whitened: Whitened, leverages: Array, root: Array, uneven: float, freedom: int) -> Robust:
    """Lets each innovation have its own variance: MacKinnon and White's sandwich estimator HC2."""
    robust = Robust(whitened.covariance, max(whitened.freedom, LEAST_FREEDOM), uneven=uneven > SIGNIFICANT)
    if uneven < _HINT and freedom < _MANY_VALUES:
        return robust
    restored = np.nan_to_num(whitened.innovations) / np.sqrt(np.maximum(1 - leverages, 0.1))
    scores = np.einsum("sj,sjp->sp", restored, whitened.gains)
    sandwich = widest(scores.T @ scores, whitened.covariance)
    if uneven < _HINT:
        return replace(robust, inner=sandwich)
    parts = (scores @ root.T) ** 2
    doubt = ((parts / nonzero_sizes(parts.sum(axis=0))) ** 2).sum(axis=0).max() / 3
    return replace(robust, inner=sandwich, freedom=max(min(1 / max(doubt, 1e-300), robust.freedom), LEAST_FREEDOM))


def _scatter(residuals: Array, slopes: Array, starts: Indices) -> tuple[Array, float]:
    """The covariance that the pulls of independent parts show, by Bell and McCaffrey's estimator, and the largest share
    that one part has in what is known of any combination."""
    pulls, largest = [], 0.0
    for values, gains in zip(np.split(residuals, starts[1:]), np.split(slopes, starts[1:]), strict=True):
        rows = gains.reshape(-1, gains.shape[2])
        left, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - rows.T @ rows)
        pulls.append(vectors @ (values.ravel() @ rows @ vectors * (left > 1e-3) / np.sqrt(left.clip(1e-3))))
        largest = max(largest, 1 - left[0])
    return np.transpose(pulls) @ np.array(pulls), largest


def _variances(inner: Array, root: Array) -> Array:
    return (root @ inner * root).sum(axis=1)
