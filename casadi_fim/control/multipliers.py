"""The method of multipliers for one group of limits.

A limit with excess e (positive when broken), multiplier m and stiffness r exerts the force max(0, m + r e), and adds
(force^2 - m^2) / 2r to the merit. Between descents the force becomes the multiplier, so e goes to zero at a finite r.
Arrays are (scenarios, times, limits), and `shares` weight the times; a limit on a single number has one time.
"""

from collections.abc import Sequence

import numpy as np

from casadi_fim.control.limits import AT_THE_END, Limit
from casadi_fim.numerics.arrays import Array

_GOOD_PROGRESS = 0.3
_STIFFENING = 5.0
_EXTREME = 1e4


class Multipliers:
    def __init__(self, limits: Sequence[Limit], scenarios: int, shares: Array, tolerance: float, base: float) -> None:
        """`tolerance` and the `base` stiffness are in units of each limit's size and of the cost."""
        self.limits, self.shares, self.tolerance, self._base = limits, shares, tolerance, base
        self._bounds = np.array([limit.bound for limit in limits])
        self._is_final = np.array([limit.kind == AT_THE_END for limit in limits])
        self.signs = np.array([-1.0 if limit.relation == ">=" else 1.0 for limit in limits])
        self._least_force = np.array([-np.inf if limit.relation == "==" else 0.0 for limit in limits])
        self.values = np.zeros((scenarios, len(shares), len(limits)))
        self.stiffness, self.sizes = np.ones(len(limits)), np.ones(len(limits))
        self.widest = np.zeros(len(limits))
        self._last_errors = np.full(len(limits), np.inf)

    def measure(self, spans: Array) -> None:
        """Size each limit by its bound, or by how far its quantity gets from it, if that is less or the bound is 0."""
        self.widest = np.maximum(self.widest, spans)
        spans, bounds = np.maximum(spans, 0.01 * self.widest), np.abs(self._bounds)
        sizes = np.where((bounds > 0) & (spans > 0), np.clip(spans, 0.01 * bounds, bounds), np.maximum(bounds, spans))
        sizes = np.maximum(sizes, 0.1 * spans * self._is_final)  # A final value just off zero is no finer than zero.
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def _natural_stiffness(self, unit: float) -> Array:
        return self._base * unit / self.sizes**2

    def relax(self, unit: float) -> None:
        self.stiffness = self._natural_stiffness(unit)

    def soften(self, unit: float) -> bool:
        """Undo an extreme stiffness, which hides how far the optimum still is. Returns whether there was one."""
        natural = self._natural_stiffness(unit)
        extreme = self.stiffness > _EXTREME * natural
        self.stiffness = np.where(extreme, natural * np.sqrt(_EXTREME), self.stiffness)
        self._last_errors = np.where(extreme, self.sizes, self._last_errors)
        return bool(extreme.any())

    def excess(self, quantities: Array) -> Array:
        return self.signs * (quantities - self._bounds)

    def breaches(self, quantities: Array) -> Array:
        """By how much each limit is broken at each time, relative to its size."""
        excess = self.excess(quantities)
        return np.where(self._least_force < 0, np.abs(excess), np.maximum(excess, 0.0)) / self.sizes

    def forces(self, quantities: Array) -> Array:
        return np.maximum(self.values + self.stiffness * self.excess(quantities), self._least_force)

    def charge(self, forces: Array) -> float:
        return float((self.shares @ ((forces - self.values) * (forces + self.values)) / (2 * self.stiffness)).sum())

    def slack_cost(self, quantities: Array) -> float:
        """About how much the cost would change if every limit that pushes were met exactly."""
        return float((self.shares @ np.abs(self.forces(quantities) * self.excess(quantities))).sum())

    def update(self, quantities: Array, unit: float) -> None:
        forces = self.forces(quantities)
        errors = np.abs(forces - self.values).max(axis=(0, 1)) / self.stiffness
        is_first = np.isinf(self._last_errors).all()
        slow = (errors > _GOOD_PROGRESS * self._last_errors) & (errors > self.tolerance * self.sizes / 2)
        natural = self._natural_stiffness(unit)
        self.stiffness = np.where(slow, np.maximum(_STIFFENING * self.stiffness, natural), self.stiffness)
        if is_first:  # The start told little about the sizes of things.
            self.stiffness = np.where(errors < 0.3 * self.sizes, natural, np.maximum(natural, self.stiffness))
        self.values, self._last_errors = forces, errors
