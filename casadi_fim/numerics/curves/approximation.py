"""Storing any function of time as a curve, on a mesh refined until the interpolation error is met."""

from collections.abc import Callable

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import NODE_VALUES_TO_COEFFICIENTS, NODES, Curve
from casadi_fim.numerics.values.arrays import Array

MOST_PIECES = 400_000
_CHECKS = (NODES[:-1] + NODES[1:]) / 2
_FRACTIONS = np.sort(np.r_[NODES, _CHECKS])
_CHECK_POWERS = np.vander(_CHECKS, len(NODES), increasing=True)
# A piece this narrow, as a fraction of the whole, that still misses the tolerance holds a jump.
_JUMP_WIDTH = 1e-13


def approximate(function: Callable[[Array], Array], breaks: Array, tolerance: float, name: str) -> Curve:
    """A curve within `tolerance` of `function`, relative to each channel's peak, with its jumps as corners.

    `function` maps ascending times to (times, channels). It is called once for each level of refinement.
    """
    starts, ends = breaks[:-1], breaks[1:]
    narrowest = _JUMP_WIDTH * np.abs(breaks[[0, -1]]).max()
    peaks = np.zeros(1)
    kept_starts, kept_coefficients = [], []
    while len(starts):
        times = piece_times(starts, ends)
        values = function(np.maximum.accumulate(times.ravel()))
        values = values.reshape(*times.shape, values.shape[1])
        peaks = np.maximum(peaks, np.abs(values).max(axis=(0, 1)))
        coefficients, counts = fit_pieces(values, tolerance * peaks)
        jump = (counts > 1) & (ends - starts <= narrowest)
        coefficients[jump, 0], coefficients[jump, 1:] = values[jump, -1], 0.0
        kept = (counts == 1) | jump
        kept_starts.append(starts[kept])
        kept_coefficients.append(coefficients[kept])
        starts, ends = split(starts[~kept], ends[~kept], counts[~kept])
        if len(starts) + sum(map(len, kept_starts)) > MOST_PIECES:
            raise FimError(f"{name} is too rough or noisy to follow as a function of time. Pass samples as a Signal.")
    starts = np.concatenate(kept_starts)
    order = np.argsort(starts)
    starts, coefficients = starts[order], np.concatenate(kept_coefficients)[order]
    jumps = (np.abs(coefficients[1:, 0] - coefficients[:-1].sum(axis=1)) > tolerance * peaks).any(axis=1)
    return Curve(np.r_[starts, breaks[-1]], coefficients, starts[1:][jumps])


def piece_times(starts: Array, ends: Array) -> Array:
    """Where `fit_pieces` needs values, as (pieces, times)."""
    times = starts[:, None] + (ends - starts)[:, None] * _FRACTIONS
    # One-sided values at the ends, so that a jump on a break disturbs neither neighbour.
    return np.clip(times, np.nextafter(starts, np.inf)[:, None], np.nextafter(ends, -np.inf)[:, None])


def fit_pieces(values: Array, allowed_errors: Array) -> tuple[Array, Array]:
    """Each piece's coefficients, and into how many it has to be cut: its error falls as its width to the fifth."""
    coefficients = NODE_VALUES_TO_COEFFICIENTS @ (values[:, ::2] - values[:, :1])
    coefficients[:, 0] = values[:, 0]
    errors = np.abs(_CHECK_POWERS @ coefficients - values[:, 1::2])
    excess = (errors / (allowed_errors + 1e-300)).max(axis=(1, 2), initial=0.0)
    return coefficients, np.where(excess <= 1, 1, np.clip(np.ceil(1.3 * excess ** (1 / len(NODES))), 2, 6))


def split(starts: Array, ends: Array, wanted: Array) -> tuple[Array, Array]:
    """The starts and ends after cutting each piece into the `wanted` number of equal ones."""
    counts = np.maximum(wanted, 1).astype(int)
    parent = np.repeat(np.arange(len(starts)), counts)
    index = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
    width = ((ends - starts) / counts)[parent]
    new_starts = starts[parent] + index * width
    return new_starts, np.where(index == counts[parent] - 1, ends[parent], starts[parent] + (index + 1) * width)
