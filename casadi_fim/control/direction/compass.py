"""Finding the direction at each iterate, and setting the barrier's weight and the limits' prices as the descent goes."""

import copy
from typing import NamedTuple

import numpy as np

from casadi_fim.control.direction.interior import Direction, Interior, Pricing
from casadi_fim.control.direction.local import Local
from casadi_fim.control.direction.merit import Merit
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.direction.scales import Scales, grown_input_sizes, within_linear_range
from casadi_fim.control.direction.standing import ALLOWANCE, HELD_WITHIN, Standing
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array

# Breaking a limit by all that the unknowns can move it costs between these many times the cost's span.
_LEAST_FIRMNESS, _MOST_FIRMNESS = 1e2, 1e11
_LEAST_PROGRESS = 0.1  # Of the violation, for each direction; else the prices rise (Byrd, Nocedal and Waltz 2008).
_LEAST_WEIGHT = 0.3  # Likewise in the merit, where a limit with no multiplier yet must not be free to break.
_LENIENT_UNTIL = 1e-2
_GIVE = 1e-7  # An equality outweighs the cost by no more than its inverse, which leaves the sweeps half their digits.


class Heading(NamedTuple):
    """A direction, the merit that it lowers, and by how much it is predicted to."""

    direction: Direction
    merit: Merit
    gain: float


class Compass:
    """`gap` is the barrier's weight times the number of its rows: at most that much of the cost is lost to it.

    A path limit is firm once it is met. If the compass `is_lenient`, none is until the limits at the end nearly are.
    """

    def __init__(self, rule: Rule, local: Local, input_sizes: list[Array], is_lenient: bool = False) -> None:
        groups = len(local.rows.groups)
        self.rule, self._first_sizes, self.firmness = rule, input_sizes, _LEAST_FIRMNESS
        self.multipliers, self.least_sizes = np.zeros(len(local.values)), np.zeros(groups)
        self._is_lenient = is_lenient
        self._allowances, self._weights = np.zeros(groups), np.zeros(groups)
        self._stand_at(local, input_sizes)
        self.gap, self._is_new = 0.1 * self.scales.span * bool(local.rows.inequalities), True

    def move_to(self, local: Local, standing: Standing | None = None) -> None:
        """To another iterate on the same meshes."""
        parts = zip(self._first_sizes, self._input_sizes, local.iterate.plans, strict=True)
        self._stand_at(local, [grown_input_sizes(local.iterate.problem, *part) for part in parts], standing)

    def snapshot(self) -> "Compass":
        """To look at later; it cannot find a direction."""
        return copy.copy(self)

    def on_mesh(self, local: Local) -> "Compass":
        """For the same iterate on other meshes. This one stays as it is."""
        other = copy.copy(self)
        other.rule = self.rule.on_mesh(self.local, local)
        other.multipliers = local.rows.carried(self.local.rows, self.multipliers)
        other._stand_at(local, self._input_sizes)
        return other

    def _stand_at(self, local: Local, input_sizes: list[Array], standing: Standing | None = None) -> None:
        self._input_sizes, groups = input_sizes, local.rows.groups
        sizes = [
            within_linear_range(motions[0], own)
            for motions, own in zip(local.iterate.motions, input_sizes, strict=True)
        ]
        self.local, self.scales = local, Scales(local, sizes, getattr(self, "scales", None))
        self.unit, self.is_firm = self.scales.unit, np.arange(len(groups)) == 0
        if len(groups) > 1:
            self.least_sizes = 1e-3 * self.scales.reach
        self.standing = standing or Standing(local.iterate, groups, self.least_sizes)
        if len(groups) > 1:
            self._weigh_limits()
        self.rule.prepare(local, self.scales, self.multipliers)
        self._interior: Interior | None = None

    def _weigh_limits(self) -> None:
        local, sizes, is_path = self.local, self.standing.sizes, self.local.rows.groups.is_path
        greatest, old = local.rows.greatest(local.values), self._allowances
        sizes = np.where(sizes > 1e-200, sizes, 1.0)
        # A limit that is met to its tolerance stays met; room that it was given for that is taken back by halves.
        needed = np.where(greatest < old, (greatest.clip(0) + old) / 2, greatest + ALLOWANCE * sizes)
        is_met = is_path & ((greatest < old) | (greatest <= (HELD_WITHIN + 5 * ALLOWANCE) * sizes))
        self._is_lenient &= bool(self.standing.violations[~is_path].max() > _LENIENT_UNTIL)
        is_met &= not self._is_lenient
        is_steady = (greatest < old) & (old >= 0.3 * ALLOWANCE * sizes) & (old <= 3 * ALLOWANCE * sizes)
        self._allowances = is_met * np.where(is_steady, old, np.maximum(needed, ALLOWANCE * sizes))
        self.is_firm |= is_met
        self._is_enforced = ~self.is_firm & ~(is_path & self._is_lenient)
        self._reach = np.maximum(self.scales.reach, 1e-9 * sizes)
        self._scale = np.maximum(self._reach, self.standing.excess)
        self.spans = np.maximum(sizes, 0.05 * self._reach)
        worths = local.rows.greatest(np.abs(self.multipliers)).clip(0) * self.standing.sizes
        self.unit = max(self.unit, 0.1 * worths[~is_path & (self.standing.violations < 1e-3)][1:].sum())

    @property
    def is_desperate(self) -> bool:
        """Whether the limits' prices have left the cost no say."""
        return self.firmness > np.sqrt(_LEAST_FIRMNESS * _MOST_FIRMNESS)

    @property
    def mu(self) -> float:
        """An equality's own barrier needs a weight too, though a tiny one."""
        return self.gap / max(self.local.rows.inequalities, 1) or 1e-12 * self.unit

    def length(self, vectors: Array) -> float:
        """The greatest change in an unknown, over its size."""
        return float(np.abs(vectors.ravel()[self.local.chain.unknowns] / self.scales.sizes).max())

    def heading(self, least_gap: float) -> Heading:
        """Raises IntegrationError if there is no direction at all."""
        closeness = 1.0 if self.rule.knows else 5.0  # A learnt model needs several steps for each weight.
        self.gap = min(self.gap, self.scales.span if self._is_new else np.inf)
        heading = self.solve()
        while self.firmness < _MOST_FIRMNESS and self._is_too_cheap(heading):
            self.firmness, self._interior = 30 * self.firmness, None
            heading, before = self.solve(), self._left_over(heading)
            if before < 1 and 1 - self._left_over(heading) < 2 * (1 - before):
                break
        while self.gap > least_gap:
            # At a start next to its limits, the barrier's own gain says nothing of how far the optimum is.
            gain = heading.merit.plain_gain(heading.direction) if self._is_new else heading.gain
            if self.gap <= closeness * gain and self.gap <= self.unit + heading.merit.penalty(heading.merit.values):
                break
            self.gap = max(least_gap, min(max(closeness * gain, self.gap / 30), self.gap / 5))
            heading = self.solve()
        return heading

    def solve(self) -> Heading:
        """At the present weights. The model is stiffened until it is convex and its direction leads downhill."""
        local, group = self.local, self.local.rows.group
        allowances, prices = self._allowances[group], self._prices()
        for _ in range(60):
            if self._interior is None:
                gives = np.zeros(1) if len(prices) == 1 else _GIVE * self._reach**2 / self.scales.span
                self._interior = Interior(
                    local, local.values - allowances, Pricing(prices[group], gives[group]), self.multipliers, self.mu
                )
            if (direction := self._interior.solve(self.rule.form(), self.mu)) is not None:
                merit = Merit(local, allowances, self._weights_for(direction, prices)[group], self.mu)
                if (gain := merit.gain(direction)) > 0 or direction.curvature >= 0:
                    return Heading(direction, merit, gain)
            self.rule.convexify()
        raise IntegrationError("No descent direction could be found: the cost's derivatives overflow.")

    def correction(self, heading: Heading, errors: Array) -> Array | None:
        """To the stage vectors, if the rows turn out that much above their linearisation (Fletcher 1982)."""
        assert self._interior is not None
        corrected = self._interior.solve(self.rule.form(), self.mu, errors)
        return None if corrected is None else corrected.vectors - heading.direction.vectors

    def stepped(self, heading: Heading, size: float, ratio: float) -> None:
        direction, rows, prices = heading.direction, self.local.rows, self._prices()
        self._is_new = False
        merit = heading.merit
        # Damping cannot shorten a step that the limits dictate. It would only inflate their multipliers.
        if size == 1 or self._pays_in_full(heading) or merit.penalty(merit.values) < heading.gain / 2:
            self.rule.stepped(size, ratio)
        if len(prices) > 1:
            self._weights = self._weights_for(direction, prices)
            needed = (rows.greatest(np.abs(direction.multipliers)) * self._scale)[~self.is_firm] / self.scales.span
            self.firmness = min(self.firmness, max(_LEAST_FIRMNESS, 30 * needed.max(initial=0.0)))
        self.multipliers = self.multipliers + size * (direction.multipliers - self.multipliers)

    def _prices(self) -> Array:
        if len(self.is_firm) == 1:
            return np.full(1, np.inf)
        firmness = np.where(self._is_enforced, self.firmness, 1 / len(self.multipliers))
        return np.where(self.is_firm, np.inf, firmness * self.scales.span / self._scale)

    def _weights_for(self, direction: Direction, prices: Array) -> Array:
        """Above the multipliers, so that the direction lowers the merit, yet not far above (Powell 1978)."""
        if len(prices) == 1:
            return prices
        rows = self.local.rows
        worth = max(self.scales.unit, self.scales.span * min(self.standing.violations.max(), 1.0))
        least = _LEAST_WEIGHT * worth / self._scale
        remembered = np.where(np.isfinite(self._weights), 0.3 * self._weights, 0.0)
        wanted = np.maximum(2 * rows.greatest(np.abs(direction.multipliers)), np.maximum(least, remembered))
        return np.where(self.is_firm, np.inf, np.minimum(wanted, prices))

    def _violation(self, values: Array) -> float:
        rows = self.local.rows
        return float(
            np.where(rows.is_equality, np.abs(values), values.clip(0)) @ (self._is_enforced / self._scale)[rows.group]
        )

    def _left_over(self, heading: Heading) -> float:
        return self._violation(heading.direction.values) / max(self._violation(heading.merit.values), 1e-9)

    def _is_too_cheap(self, heading: Heading) -> bool:
        return self._pays_in_full(heading) and self._left_over(heading) > 1 - _LEAST_PROGRESS

    def _pays_in_full(self, heading: Heading) -> bool:
        """Whether the direction would rather break some limit."""
        if self.is_firm.all():
            return False
        return bool(
            (self.local.rows.greatest(np.abs(heading.direction.multipliers)) > self._prices() / 2)[
                self._is_enforced
            ].any()
        )
