"""Deciding when and where the input needs more detail, from the gradient on a mesh twice as fine."""

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.search import Search
from casadi_fim.numerics.arrays import Array

_COVERED_SHARE = 0.9
_HELD_BACK = 20.0  # When the finer gradient's square is this many times larger, steps on this mesh are wasted.
_LEAST_SHARE = 0.05  # Of the gradient's square; less is as likely to come from a descent that is not quite done.
_FIRST_RATE = 30.0  # A generous guess, in units of the cost and of the inputs' sizes.


class Refiner:
    """Predicts what a refinement would gain from the gradient that the mesh misses, at the rate the last one paid."""

    def __init__(self) -> None:
        self._rate: float | None = None
        self._barren = 0  # Refinements in a row that paid next to nothing.
        self._pending: tuple[float, float] | None = None  # The merit and the missed square at the last refinement.

    def holds_back(self, search: Search) -> bool:
        """A quick test of whether most of the gradient lies outside the mesh."""
        space, gradient = search.space, search.gradient.coefficients
        if search.quadrature.finer is space.basis:
            return False
        within = (gradient**2 / space.metric)[space.free(search.point.coefficients, gradient)].sum()
        return bool(_finer_squares(search, search.gradient.finer).sum() > _HELD_BACK * within)

    def settle(self, search: Search) -> None:
        """Note what the last refinement has gained. Call it before the merit changes."""
        if self._pending is not None:
            value, square = self._pending
            self._rate, self._pending = max(value - search.point.score.value, 0.0) / square, None
            self._barren = (
                self._barren + 1 if self._rate * square < 100 * search.accuracy * search.point.score.unit else 0
            )

    def proposal(self, search: Search, least_gain: float) -> Basis | None:
        """A finer basis, if that is likely to lower the merit by `least_gain`."""
        space, basis, finer = search.space, search.space.basis, search.quadrature.finer
        if finer is basis:
            return None
        self.settle(search)
        squares = _finer_squares(search, _missed_gradient(search))
        growth = max((np.abs(search.point.coefficients) / space.sizes).max(), 1.0)
        guess = _FIRST_RATE * growth**2 / search.point.score.unit
        # One refinement that paid nothing may have come too early, so it does not rule out the next.
        rate = guess if self._rate is None else max(self._rate, 1e-3 * guess * (self._barren < 2))
        is_noticeable = squares.sum() > _LEAST_SHARE * _finer_squares(search, search.gradient.finer).sum()
        if rate * squares.sum() <= least_gain or not is_noticeable:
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


def _missed_gradient(search: Search) -> Array:
    """The gradient on the finer mesh, less what further steps on this one could remove."""
    basis, gradient = search.space.basis, search.gradient.coefficients
    reachable = basis.curve(basis.represent(gradient * search.space.free(search.point.coefficients, gradient)))
    return search.gradient.finer - search.quadrature.finer.moments(reachable.at, basis.breaks)


def _finer_squares(search: Search, gradient: Array) -> Array:
    space = search.finer_space
    squares = gradient**2 / space.metric
    if search.problem.is_bounded:  # Close to a bound there is little to gain, however steep the slope.
        values = search.point.motions[0].law.feedforward.at(space.basis.centres)
        room = np.where(gradient > 0, values - space.low, space.high - values)
        squares *= (room / (0.01 * space.sizes)).clip(0, 1)
    return squares.sum(axis=1)
