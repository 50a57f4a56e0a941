"""The direction: the minimum of a quadratic model of the cost, under the linearised dynamics and limits.

A firm row v < 0 is kept by the barrier -mu log(-v), as in Hauser and Saccon (2006). Any other is elastic: it may be
broken, at a price per unit, which gives the problem a solution even when the linearised limits have none. With

    v = excess - slack      slack * (z - floor) = mu      excess * (price - z) = mu

for its multiplier z, where the floor is -price for an equality and otherwise 0, primal-dual Newton steps solve it. Each
is one Riccati sweep, with a quasi-Newton model's pairs as a correction of low rank.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from casadi_fim.control.linearisation.local import Local
from casadi_fim.numerics.values.arrays import Array

_TO_BOUNDARY = 0.995  # How far towards zero a step may take a slack or a multiplier (Wright 1997).
_CENTRED = 0.3  # The mean relative error in slack * multiplier that is left: the next direction mends it anyway.
_INEXACT = 0.1  # Or that error as a fraction of the step's worth, which is all that it then loses.
_MOST_STEPS = 40


class Form(NamedTuple):
    """The model's Hessian: `curvatures` in the stages, less pairs inv(middle) pairs' at the visible places."""

    curvatures: Array
    pairs: Array | None = None
    middle: Array | None = None


class Pricing(NamedTuple):
    """For each row: its value; its price, if it is elastic; and its give, which keeps an equality's weight finite."""

    values: Array
    prices: Array
    gives: Array


@dataclass(frozen=True)
class Direction:
    """Stage `vectors`, and what they are predicted to do: the rows' `values`, and the cost's `slope` and `curvature`.

    The `factors` hold the feedback gains that go with them.
    """

    vectors: Array
    values: Array
    multipliers: Array
    slope: float
    curvature: float
    factors: Array


class Interior:
    """One such problem. Each solve starts from where the last one ended."""

    def __init__(self, local: Local, pricing: Pricing, multipliers: Array, mu: float) -> None:
        values = pricing.values
        self._local, self._values, self._vectors = local, values, np.zeros(local.terms.shape)
        self._elastic = elastic = np.flatnonzero(np.isfinite(pricing.prices))
        self._gives, self._form = pricing.gives[elastic], Form(np.empty(0))
        self._pair_terms = np.empty(0)
        slacks = np.abs(values)
        prices, is_equality = pricing.prices[elastic], local.rows.is_equality[elastic]
        is_newly_broken = (values[elastic] > 0) & (multipliers[elastic] <= 0)
        # A broken row starts with a multiplier that its step is unlikely to take below zero.
        slacks[elastic] = np.maximum(slacks[elastic], 2 * mu / prices)
        z = np.maximum(multipliers, np.where(multipliers > 0, 0.01, 1.0) * mu / slacks)
        z[elastic] = np.where(
            is_equality, multipliers[elastic], np.maximum(z[elastic], 1e-2 * prices * is_newly_broken)
        )
        z[elastic] = z[elastic].clip(-0.9 * prices, 0.9 * prices)
        self._z, above = z, z.copy()
        above[elastic] += prices * is_equality
        slacks[elastic[is_equality]] = mu / above[elastic[is_equality]]
        self._duals = np.concatenate([above, prices - z[elastic]])
        self._gaps = np.concatenate([slacks, mu / self._duals[len(z) :]])

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")  # A breakdown shows in the result, which is checked.
    def solve(self, form: Form, mu: float, shift: Array | None = None) -> Direction | None:
        """None if the model is not convex. `shift` is added to the rows, to correct for their curvature."""
        local, count, elastic = self._local, len(self._z), self._elastic
        values = self._values if shift is None else self._values + shift
        if form.pairs is not None and form.pairs is not self._form.pairs:
            self._pair_terms = local.scattered(form.pairs)
        self._form = form
        vectors, z, gaps, duals = self._vectors, self._z, self._gaps, self._duals
        unmet = 1.0  # Of the way to the minimum.
        for _ in range(_MOST_STEPS):
            aim = max(mu, 0.1 * (gaps @ duals) / max(len(gaps), 1))
            yields, centred = gaps / duals, aim / duals
            softness, wanted = yields[:count].copy(), -centred[:count]
            softness[elastic] += yields[count:] + self._gives
            wanted[elastic] += centred[count:]
            weights = 1 / softness
            if (factors := local.chain.factor(form.curvatures, weights)) is None:
                return None
            target = self._minimum(factors, local.chain.with_rows_added(local.terms, z + weights * (values - wanted)))
            if not count:
                vectors = target
                break
            change = weights * (values + local.chain.rows(target) - wanted)
            dual_change = np.concatenate([change, -change[elastic]])
            gap_change = centred - yields * dual_change - gaps
            primal, dual = (
                _TO_BOUNDARY / max(-(d / v).min(), _TO_BOUNDARY) for d, v in ((gap_change, gaps), (dual_change, duals))
            )
            vectors, gaps = vectors + primal * (target - vectors), gaps + primal * gap_change
            z, duals = z + dual * change, duals + dual * dual_change
            # What is left over has to be small beside what the direction is worth, or else beside the barrier.
            worth, unmet = (
                abs(np.vdot(local.terms, vectors)) + np.abs(z[elastic]) @ np.abs(values[elastic]),
                unmet * (1 - primal),
            )
            # The give leaves a row short of its aim. Further steps make that up, but slowly if it is too great.
            is_short = np.abs(self._gives * change[elastic] * z[elastic]) > 1e-3 * (worth + mu)
            if is_short.any():
                self._gives = self._gives * np.where(is_short, 1e-3, 1.0)
            elif unmet < _INEXACT**2 and np.abs(gaps * duals - mu).sum() <= max(
                _CENTRED * mu * len(gaps), _INEXACT * worth
            ):
                break
        if not np.isfinite(vectors).all():
            return None
        if shift is None:
            self._vectors, self._z, self._gaps, self._duals = vectors, z, gaps, duals
        predicted = values + local.chain.rows(vectors)
        assert factors is not None
        return Direction(vectors, predicted, z, float(np.vdot(local.terms, vectors)), self._curvature(vectors), factors)

    def _minimum(self, factors: Array, terms: Array) -> Array:
        """Woodbury's identity, between the two halves of the sweep."""
        chain, middle = self._local.chain, self._form.middle
        halfway = -chain.sweep_back(terms, factors).ravel()[chain.unknowns]
        if middle is not None:
            pairs = chain.sweep_back(self._pair_terms, factors).reshape(terms.size, -1)[chain.unknowns]
            halfway += pairs @ _solved(middle - pairs.T @ pairs, halfway @ pairs)
        return chain.sweep_on(halfway, chain.unknowns, factors)

    def _curvature(self, vectors: Array) -> float:
        curvatures, pairs, middle = self._form
        total = float(np.vdot(vectors, curvatures @ vectors[:, :, None]))
        if pairs is not None and middle is not None:
            along = vectors.ravel()[self._local.visible] @ pairs
            total -= float(along @ _solved(middle, along))
        return total


def _solved(matrix: Array, right: Array) -> Array:
    """NaN if it is singular. At these sizes, NumPy's own checks would take longer than LAPACK does."""
    *_, solution, singular = dgesv(matrix, right)
    return solution * np.nan if singular else solution
