"""What breaking each limit costs, in the direction and in the merit."""

import numpy as np

from casadi_fim.control.direction.interior import Direction, Pricing
from casadi_fim.control.direction.merit import Merit
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.linearisation.standing import ALLOWANCE, HELD_WITHIN, Standing
from casadi_fim.numerics.values.arrays import Array

# Breaking a limit by all that the unknowns can move it costs between these many times the cost's span.
_LEAST_FIRMNESS, _MOST_FIRMNESS = 1e2, 1e11
_LEAST_WEIGHT = 0.3  # Likewise in the merit, where a limit with no multiplier yet must not be free to break.
_GIVE = 1e-7  # An equality outweighs the cost by no more than its inverse, which leaves the sweeps half their digits.
_LENIENT_UNTIL = 1e-2  # Of the sizes of the limits at the end.


class Prices:
    """A path limit is firm once it is met: no later iterate may break it by more than integration errs.

    All other limits are elastic. While the prices are lenient, as a way round a dead end, path limits cost little.
    """

    def __init__(self, groups: int, is_lenient: bool) -> None:
        self._firmness, self._is_lenient, self._weights = _LEAST_FIRMNESS, is_lenient, np.zeros(groups)
        self.is_firm, self._is_enforced = np.arange(groups) == 0, np.zeros(groups, bool)

    def stand_at(self, local: Local, scales: Scales, standing: Standing) -> None:
        self._local, self._scales, self._standing, rows = local, scales, standing, local.rows
        self._allowances = self._ceilings = np.zeros(len(rows.group))
        if len(self.is_firm) == 1:
            return
        sizes, is_path = np.where(standing.sizes > 1e-200, standing.sizes, 1.0), rows.groups.is_path
        self._is_lenient &= bool(standing.violations[~is_path].max() > _LENIENT_UNTIL)
        is_held = (
            is_path & (rows.greatest(local.values) <= (HELD_WITHIN + 5 * ALLOWANCE) * sizes) & (not self._is_lenient)
        )
        self.is_firm = is_held | (np.arange(len(sizes)) == 0)
        self._is_enforced = ~self.is_firm & ~(is_path & self._is_lenient)
        self._allowances = (is_held * ALLOWANCE * sizes)[rows.group]
        ceilings = np.where(is_held, HELD_WITHIN * sizes, np.inf)[rows.group]
        self._ceilings = np.maximum(ceilings, local.values) - self._allowances
        self._reach = np.maximum(scales.reach, 1e-9 * sizes)
        self._scale = np.maximum(self._reach, standing.excess)
        # How far a limit may drift in a step. A quantity that has not moved yet has no size of its own.
        self.spans = np.maximum(sizes, 0.05 * self._reach)

    @property
    def is_desperate(self) -> bool:
        """Whether the prices have left the cost no say."""
        return self._firmness > np.sqrt(_LEAST_FIRMNESS * _MOST_FIRMNESS)

    def rise(self) -> bool:
        """False if they are at their highest."""
        may_rise = self._firmness < _MOST_FIRMNESS
        self._firmness *= 30 if may_rise else 1
        return may_rise

    def pricing(self) -> Pricing:
        """A firm row that integration's error has taken past its limit is elastic until it is back."""
        values, group = self._local.values - self._allowances, self._local.rows.group
        if len(self.is_firm) == 1:
            return Pricing(values, np.full(len(group), np.inf), self._allowances)
        prices = np.where(self.is_firm[group] & (values < 0), np.inf, self._prices()[group])
        return Pricing(values, prices, (_GIVE * self._reach**2 / self._scales.span * ~self.is_firm)[group])

    def merit(self, direction: Direction, mu: float) -> Merit:
        group = self._local.rows.group
        weights = np.full(len(group), np.inf)
        if len(self.is_firm) > 1:
            # A firm row's barrier ends at the allowance's distance, so that the error of a pass cannot break it.
            firm = np.maximum(3 * direction.multipliers, mu / np.maximum(self._allowances, 1e-300))
            weights = np.where(
                group == 0, np.inf, np.where(self.is_firm[group], firm, self._weights_for(direction)[group])
            )
        return Merit(self._local, self._allowances, self._ceilings, weights, mu)

    def stepped(self, direction: Direction) -> None:
        if len(self.is_firm) > 1:
            self._weights = self._weights_for(direction)
            needed = (self._greatest(direction) * self._scale)[self._is_enforced] / self._scales.span
            self._firmness = min(self._firmness, max(_LEAST_FIRMNESS, 30 * needed.max(initial=0.0)))

    def are_paid(self, direction: Direction) -> bool:
        """Whether the direction would rather break some limit."""
        return bool(
            self._is_enforced.any() and (self._greatest(direction) > self._prices() / 2)[self._is_enforced].any()
        )

    def left_over(self, direction: Direction) -> float:
        """The share of the violation that the direction is predicted to leave."""
        rows = self._local.rows
        weights = (self._is_enforced / self._scale)[rows.group]
        after, before = (
            weights @ np.where(rows.is_equality, np.abs(v), v.clip(0)) for v in (direction.values, self._local.values)
        )
        return float(after / max(before, 1e-9))

    def _prices(self) -> Array:
        firmness = np.where(self._is_enforced | self.is_firm, self._firmness, 1 / len(self._allowances))
        return firmness * self._scales.span / self._scale

    def _weights_for(self, direction: Direction) -> Array:
        """Above the multipliers, so that the direction lowers the merit, yet not far above (Powell 1978)."""
        worth = max(self._scales.unit, self._scales.span * min(self._standing.violations.max(), 1.0))
        least = np.maximum(_LEAST_WEIGHT * worth / self._scale, 0.3 * self._weights)
        return np.minimum(np.maximum(2 * self._greatest(direction), least), self._prices())

    def _greatest(self, direction: Direction) -> Array:
        return self._local.rows.greatest(np.abs(direction.multipliers)).clip(0)
