"""Error bars that take the noise from the residuals, whatever the likelihood assumed.

They begin as those of an autoregression, which is white noise where no correlation shows. Each sign of something worse
then widens them: a size that varies, noise that lasts, and recordings that disagree with each other.
"""

from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.estimation.descents.descent import is_exact
from casadi_fim.estimation.error_bars.autoregression import Whitened, whiten
from casadi_fim.estimation.error_bars.patterns import disagreement, slowness, unevenness
from casadi_fim.estimation.error_bars.proportional import proportional_noise
from casadi_fim.estimation.error_bars.rows import Rows, envelope
from casadi_fim.estimation.error_bars.slow_noise import slow_noise
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.search.plausibility import SIGNIFICANT, chi_square_deviations, correlation
from casadi_fim.numerics.values.arrays import Array, Indices, nonzero_sizes

# Evidence, in standard deviations. Error bars heed less of it than a warning does: a false alarm only widens them.
_HINT, _SIGN = 1.5, 2.5
_LEAST_FREEDOM = 3.0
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


def robust_errors(uncertainty: Uncertainty) -> Robust:
    point, count = uncertainty.point, uncertainty.root.shape[1]
    problem = point.shooting.problem
    if uncertainty.freedom < 1:
        return Robust(np.full((max(count, 1),) * 2, np.inf), 1.0)
    root = uncertainty.root[np.flatnonzero(problem.free) < problem.shown]
    memory = 0.0 if is_exact(point) else correlation(point.weighted_residuals())
    if is_exact(point) or not root.any():
        return Robust(uncertainty.variance * np.eye(count), uncertainty.freedom, memory > SIGNIFICANT)
    rows = Rows(uncertainty)
    whitened = whiten(rows.residuals, rows.slopes, rows.bases, root)
    slow = _slowness(whitened.innovations, whitened.gains, rows.starts)
    if (whitened.has_memory or max(memory, slow) > _SIGN) and _is_only_uneven(point, rows):
        whitened, memory, slow = whiten(rows.residuals, rows.slopes, rows.bases, root, highest_order=0), 0.0, 0.0
    robust = replace(_for_uneven_noise(uncertainty, rows, whitened, root), correlated=memory > SIGNIFICANT)
    # Where the disturbances were estimated, those that came out as zero are seldom ruled out.
    if not problem.disturbances and slow < _SIGN and (memory < _SIGN or _is_enough(whitened)):
        return robust
    robust = _for_slow_noise(robust, uncertainty, rows, whitened, root)
    return robust if max(slow, memory) > SIGNIFICANT else replace(robust, causes=())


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
                robust, inner=_widest(robust.inner, growing), uneven=robust.uneven or evidence > SIGNIFICANT
            )
    return replace(robust, inner=robust.inner + _rest(rows.joined, uncertainty.variance))


def _for_slow_noise(robust: Robust, uncertainty: Uncertainty, rows: Rows, whitened: Whitened, root: Array) -> Robust:
    point, outputs = uncertainty.point, slice(rows.outputs)
    values, slopes = np.nan_to_num(np.concatenate(rows.residuals)[:, outputs]), rows.joined[:, outputs]
    sizes = envelope(whitened.innovations[:, outputs]) if robust.uneven else None
    rest, quick = _rest(slopes, uncertainty.variance), robust
    if found := slow_noise(point, values, slopes, [basis[:, outputs] for basis in rows.states], root, sizes):
        inner = _widest(found.covariances[0] + rest, _widest(found.covariances[1] + rest, robust.inner))
        freedom = max(min(found.freedom, uncertainty.freedom), _LEAST_FREEDOM)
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
        return replace(robust, inner=_widest(scatter + rest, quick.inner), freedom=freedom)
    if evidence < _HINT:
        return robust
    return replace(robust, inner=_widest(scatter, robust.inner), freedom=min(robust.freedom, freedom))


def _is_enough(whitened: Whitened) -> bool:
    """Whether the autoregression can be trusted down to the slowest changes.

    It can in a long record. So can one term that explains a strong correlation, since any white part would need more.
    """
    polynomials = [noise.polynomial for noise in whitened.noises if len(noise.polynomial) > 1]
    is_simple = all(len(polynomial) == 2 and abs(polynomial[1]) > _STRONG for polynomial in polynomials)
    return bool(polynomials) and whitened.freedom > (_SHORT_RECORD if is_simple else _LONG_RECORD)


def _rest(slopes: Array, variance: float) -> Array:
    """The covariance that is due to rows other than these."""
    rows = slopes.reshape(-1, slopes.shape[2])
    rest = np.eye(rows.shape[1]) - rows.T @ rows
    return variance * rest * (np.trace(rest) > 1e-4)  # Less is rounding.


def _sandwich(whitened: Whitened, leverages: Array, root: Array, uneven: float, freedom: int) -> Robust:
    """Lets each innovation have its own variance: MacKinnon and White's sandwich estimators HC2 and HC3."""
    robust = Robust(whitened.covariance, max(whitened.freedom, _LEAST_FREEDOM), uneven=uneven > SIGNIFICANT)
    if uneven < _HINT and freedom < _MANY_VALUES:
        return robust
    restored = np.nan_to_num(whitened.innovations) / np.maximum(1 - leverages, 0.1) ** (1.0 if uneven > _HINT else 0.5)
    scores = np.einsum("sj,sjp->sp", restored, whitened.gains)
    sandwich = scores.T @ scores
    if uneven < _SIGN or whitened.has_memory:
        sandwich = _widest(sandwich, whitened.covariance)
    if uneven < _HINT:
        return replace(robust, inner=sandwich)
    parts = (scores @ root.T) ** 2
    doubt = ((parts / nonzero_sizes(parts.sum(axis=0))) ** 2).sum(axis=0).max() / 3
    return replace(robust, inner=sandwich, freedom=max(min(1 / max(doubt, 1e-300), robust.freedom), _LEAST_FREEDOM))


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


def _widest(first: Array, second: Array) -> Array:
    """A covariance that is as wide as each of the two, in the directions in which both are diagonal."""
    values, vectors = np.linalg.eigh(first + second)
    kept = values > 1e-14 * values[-1]
    half = vectors[:, kept] * np.sqrt(values[kept])
    inverse = vectors[:, kept] / np.sqrt(values[kept])
    shares, turn = np.linalg.eigh(inverse.T @ first @ inverse)
    return (half @ turn * np.maximum(shares, 1 - shares)) @ (half @ turn).T
