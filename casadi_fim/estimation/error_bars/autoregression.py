"""Noise that is correlated over a few samples, taken back to the independent innovations that cause it.

The estimate's error is sum_t gain_t' e_t for the noise e. Each output's noise is modelled as an autoregression,
e = h * w, whose white innovations w may be correlated between outputs.
The error is then sum_t (h reversed * gain)_t' w_t.

A fit absorbs the very part of the noise that moves the estimate, so its residuals understate it. At each frequency they
lack the fraction that is the fit's leverage there. The autoregression is fitted with that part put back, by iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.estimation.search.plausibility import series_of
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_HIGHEST_ORDER = 12
_SAMPLES_PER_COEFFICIENT = 10
_RESTORATIONS = 6
_CLEARLY = 6.0  # A difference in deviance.
_DIFFERENCES = np.arange(1, 9) / 10


@dataclass(frozen=True)
class Autoregression:
    """`polynomial` turns the noise into white innovations of `variance`. `freedom` is that of its power at rest."""

    polynomial: Array
    variance: float
    freedom: float
    beats_long_memory: bool = True

    def response(self, length: int) -> Array:
        """To unit innovations, at the frequencies of a real FFT."""
        return np.sqrt(self.variance) / np.fft.rfft(self.polynomial, length)


@dataclass(frozen=True)
class Whitened:
    """The error is the sum of `gains` times `innovations`, which have a row for each sample of each recording."""

    innovations: Array  # (samples, outputs): of unit variance, and NaN where there is none.
    gains: Array  # (samples, outputs, errors)
    covariance: Array  # Of the error, if the innovations' variance is the same throughout.
    freedom: float  # Of that covariance.
    noises: list[Autoregression]

    @property
    def has_memory(self) -> bool:
        return any(len(noise.polynomial) > 1 for noise in self.noises)


def whiten(
    residuals: Sequence[Array],
    gains: Sequence[Array],
    bases: Sequence[Array],
    root: Array,
    highest_order: int = _HIGHEST_ORDER,
) -> Whitened:
    """Each argument has an entry for each recording: residuals as (samples, outputs) with NaN in the gaps; gains as
    (samples, outputs, errors); and likewise its rows of an orthonormal basis of the changes that the fit can make.
    `root` turns the errors into those of the parameters.
    """
    outputs, count = gains[0].shape[1:]
    seen = [np.isfinite(table) for table in residuals]
    noises = [
        _fit_noise(
            series_of(residuals, j),
            [basis[mask[:, j], j] for basis, mask in zip(bases, seen, strict=True)],
            highest_order,
        )
        for j in range(outputs)
    ]
    has_memory = any(len(noise.polynomial) > 1 for noise in noises)
    innovations, filtered, earlier = [], [], []
    for table, gain, mask in zip(residuals, gains, seen, strict=True):
        # The rows past the samples stand for the innovations before the first one.
        samples, length = len(table), _fft_length(len(table)) if has_memory else len(table)
        white, spread = np.full(table.shape, np.nan), np.zeros((length, outputs, count))
        for j, noise in enumerate(noises):
            if not len(rows := np.flatnonzero(mask[:, j])) or not noise.variance:
                continue
            if order := len(noise.polynomial) - 1:
                spectrum = np.fft.rfft(gain[rows, j], length, axis=0) * noise.response(length).conj()[:, None]
                whole = np.fft.irfft(spectrum, length, axis=0)
                spread[rows, j], spread[samples:, j] = whole[: len(rows)], whole[samples:]
            else:
                spread[rows, j] = gain[rows, j] * np.sqrt(noise.variance)
            values = np.convolve(table[rows, j], noise.polynomial)[order : len(rows)]
            white[rows[order:], j] = values / np.sqrt(noise.variance)
        innovations.append(white)
        filtered.append(spread[:samples])
        earlier.append(spread[samples:])
    white, spread = np.concatenate(innovations), np.concatenate(filtered + earlier)
    unit = np.where(np.isnan(white), 0.0, white)
    unit /= nonzero_sizes(np.linalg.norm(unit, axis=0))
    correlation = unit.T @ unit
    np.fill_diagonal(correlation, 1.0)
    covariance = spread.reshape(-1, count).T @ (correlation @ spread).reshape(-1, count)
    # Satterthwaite's rule, for the parameter that it treats worst.
    shares = ((spread @ root.T) ** 2).sum(axis=0)
    shares /= nonzero_sizes(shares.sum(axis=0))
    doubt = (np.array([1 / noise.freedom for noise in noises]) @ shares**2).max()
    return Whitened(white, spread[: len(white)], covariance, 1 / doubt if doubt else np.inf, noises)


def _fft_length(samples: int) -> int:
    return 1 << (2 * samples + _HIGHEST_ORDER).bit_length()


def _lagged_products(series: Sequence[Array]) -> Array:
    """The sum of x[t] x[t + lag] over all the series and their columns, for every lag."""
    total = np.zeros(max(map(len, series)))
    for values in filter(len, series):
        power = np.abs(np.fft.rfft(values.reshape(len(values), -1), _fft_length(len(values)), axis=0)) ** 2
        total[: len(values)] += np.fft.irfft(power.sum(axis=1))[: len(values)]
    return total


def _fit_noise(series: Sequence[Array], bases: Sequence[Array], highest_order: int) -> Autoregression:
    count, longest = sum(map(len, series)), max(map(len, series))
    squares = sum(float(values @ values) for values in series)
    freedom = max(count - sum(float((basis**2).sum()) for basis in bases), 0.5)
    highest = min(highest_order, int(freedom // _SAMPLES_PER_COEFFICIENT), longest - 1) if squares else 0
    white = Autoregression(np.ones(1), squares / freedom, freedom)
    if highest < 1:
        return white
    observed = _lagged_products(series)[: highest + 1] / count
    candidates = _yule_walker(observed)
    # Schwarz's criterion, made stricter for a few samples, where chance alone shows patterns.
    scores = [count * np.log(v) + len(polynomial) * max(np.log(count), 4) for polynomial, v in candidates]
    if not (order := int(np.argmin(scores))):
        return white
    beats_long_memory = count * np.log(_long_memory_variance(series) / candidates[order][1]) > _CLEARLY
    length, lagged = _fft_length(longest), _lagged_products(bases)
    leverage = (2 * np.fft.rfft(lagged, length).real - lagged[0]) / count
    (polynomial, variance), restored = candidates[order], observed[: order + 1]
    for _ in range(_RESTORATIONS):
        power = variance / np.abs(np.fft.rfft(polynomial, length)) ** 2
        restored = observed[: order + 1] + np.fft.irfft(leverage * power)[: order + 1]
        polynomial, variance = _yule_walker(restored)[-1]
    lags = np.arange(len(polynomial) - 1)
    doubt = variance * np.linalg.pinv(restored[np.abs(lags[:, None] - lags)]).sum() / polynomial.sum() ** 2
    return Autoregression(polynomial, variance, freedom / (1 + 2 * doubt), beats_long_memory)


def _long_memory_variance(series: Sequence[Array]) -> float:
    """The least mean square that a fractional difference (1 - B)^d leaves. It whitens a spectrum of 1 / f^(2 d)."""
    lags = np.arange(1, longest := max(map(len, series)))
    length, squares = _fft_length(longest), np.zeros(len(_DIFFERENCES))
    weights = np.cumprod(np.c_[np.ones(len(_DIFFERENCES)), (lags - 1 - _DIFFERENCES[:, None]) / lags], axis=1)
    filters = np.fft.rfft(weights, length)
    for values in series:
        squares += (np.fft.irfft(filters * np.fft.rfft(values, length))[:, : len(values)] ** 2).sum(axis=1)
    return float(squares.min() / sum(map(len, series)))


def _yule_walker(covariances: Array) -> list[tuple[Array, float]]:
    """The polynomial and the innovations' variance of every order, by Levinson's recursion."""
    polynomial, variance = np.ones(1), float(covariances[0])
    models = [(polynomial, variance)]
    for order in range(1, len(covariances)):
        reflection = min(max(-float(polynomial @ covariances[order:0:-1]) / variance, -0.9999), 0.9999)
        padded = np.append(polynomial, 0.0)
        polynomial, variance = padded + reflection * padded[::-1], variance * (1 - reflection**2)
        models.append((polynomial, variance))
    return models
