"""Deciding when and where the input needs more detail, from the gradient on a mesh twice as fine."""

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.search import Search
from casadi_fim.numerics.arrays import Array

_COVERED_SHARE = 0.9
_HELD_BACK = 20.0  # When the finer gradient's square is this many times larger, steps on this mesh are wasted.
_FIRST_OPTIMISM = 10.0


class Refiner:
    """Predicts what a refinement would gain from the squared gradient, at the rate that the last one paid."""

    def __init__(self) -> None:
        self._rate: float | None = None
        self._pending: tuple[float, float] | None = None  # The merit and the squared gradient at the last refinement.

    def holds_back(self, search: Search) -> bool:
        return search.quadrature.finer is not search.space.basis and (
            _finer_squares(search).sum() > _HELD_BACK * _squares(search)
        )

    def settle(self, search: Search) -> None:
        """Note what the last refinement has gained. Call it before the merit changes."""
        if self._pending is not None:
            value, squares = self._pending
            self._rate, self._pending = max(value - search.point.score.value, 0.0) / squares, None

    def proposal(self, search: Search, slope: float, least_gain: float) -> Basis | None:
        """A finer basis, if that is likely to lower the merit by `least_gain`. `slope` is the last direction's."""
        basis, finer = search.space.basis, search.quadrature.finer
        if finer is basis:
            return None
        self.settle(search)
        squares = _finer_squares(search)
        rate = _FIRST_OPTIMISM * abs(slope) / (_squares(search) or 1e-300) if self._rate is None else self._rate
        if not squares.sum() or (slope and rate * squares.sum() <= least_gain) or self._rate == 0:
            return None
        order = np.argsort(-squares)
        largest = order[: 1 + np.searchsorted(np.cumsum(squares[order]), _COVERED_SHARE * squares.sum())]
        pieces = (largest[:, None] - np.arange(finer.order)).clip(0, finer.pieces - 1)
        chosen = np.zeros(basis.pieces, bool)
        chosen[np.searchsorted(basis.breaks[1:-1], finer.breaks[pieces], side="right")] = True
        if (refined := basis.split(chosen)) is basis:
            return None
        self._pending = (search.point.score.value, squares.sum())
        return refined


def _squares(search: Search) -> float:
    gradient = search.gradient.coefficients
    return float((gradient**2 / search.space.metric)[search.space.free(search.point.coefficients, gradient)].sum())


def _finer_squares(search: Search) -> Array:
    space, gradient = search.space.on(search.quadrature.finer, None), search.gradient.finer
    values = search.point.motions[0].law.feedforward.at(space.basis.centres)
    # Close to a bound there is little to gain, however steep the slope.
    room = np.minimum(np.where(gradient > 0, values - space.low, space.high - values) / (0.01 * space.sizes), 1.0)
    return (gradient**2 / space.metric * room.clip(0)).sum(axis=1)
