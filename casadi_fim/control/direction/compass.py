"""Finding the direction at each iterate, and lowering the barrier's weight as the descent goes."""

import copy
from typing import NamedTuple

import numpy as np

from casadi_fim.control.direction.interior import Direction, Interior
from casadi_fim.control.direction.merit import Merit
from casadi_fim.control.direction.prices import Prices
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales, grown_input_sizes, within_linear_range
from casadi_fim.control.linearisation.standing import Standing
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.values.arrays import Array

_LEAST_PROGRESS = 0.1  # Of the violation, for each direction; else the prices rise (Byrd, Nocedal and Waltz 2008).


class Heading(NamedTuple):
    """A direction, the merit that it lowers, and by how much it is predicted to."""

    direction: Direction
    merit: Merit
    gain: float


class Compass:
    """`gap` is the barrier's weight times the number of its rows: at most that much of the cost is lost to it.

    `unit` is the part of the cost that the plans can change, which includes what meeting the limits at the end costs.
    """

    def __init__(self, rule: Rule, local: Local, input_sizes: list[Array], is_lenient: bool = False) -> None:
        self.rule, self.prices, self._first_sizes = rule, Prices(len(local.rows.groups), is_lenient), input_sizes
        self.multipliers, self.least_sizes = np.zeros(len(local.values)), np.zeros(len(local.rows.groups))
        self._stand_at(local, input_sizes, None)
        self.gap, self._is_new = 0.1 * self.scales.span * bool(local.rows.inequalities), True

    def move_to(self, local: Local, standing: Standing | None = None) -> None:
        """To another iterate on the same meshes."""
        parts = zip(self._first_sizes, self._input_sizes, local.iterate.plans, strict=True)
        self._stand_at(
            local, [grown_input_sizes(local.iterate.problem, *part) for part in parts], self.scales, standing
        )

    def on_mesh(self, local: Local) -> "Compass":
        """For the same iterate on other meshes. This one stays as it is."""
        other = copy.copy(self)
        other.rule, other.prices = self.rule.on_mesh(self.local, local), copy.copy(self.prices)
        other.multipliers = local.rows.carried(self.local.rows, self.multipliers)
        other._stand_at(local, self._input_sizes, self.scales)
        return other

    def _stand_at(
        self, local: Local, input_sizes: list[Array], last: Scales | None, standing: Standing | None = None
    ) -> None:
        groups, pairs = local.rows.groups, zip(local.iterate.motions, input_sizes, strict=True)
        self.local, self._input_sizes = local, input_sizes
        self.scales: Scales = Scales(local, [within_linear_range(motions[0], own) for motions, own in pairs], last)
        self.unit = self.scales.unit
        if len(groups) > 1:
            self.least_sizes = 1e-3 * self.scales.reach
        self.standing = standing = standing or Standing(local.iterate, groups, self.least_sizes)
        if len(groups) > 1 and not self.prices.is_desperate:
            worths = local.rows.greatest(np.abs(self.multipliers)).clip(0) * standing.sizes
            self.unit = max(self.unit, 0.1 * worths[~groups.is_path & (standing.violations < 1e-3)][1:].sum())
        self.prices.stand_at(local, self.scales, standing)
        self.rule.prepare(local, self.scales, self.multipliers)
        self._interior: Interior | None = None

    @property
    def mu(self) -> float:
        """An equality's own barrier needs a weight too, though a tiny one."""
        return self.gap / max(self.local.rows.inequalities, 1) or 1e-12 * self.unit

    def length(self, vectors: Array) -> float:
        """The greatest change in an unknown, over its size."""
        return float(np.abs(vectors.ravel()[self.local.chain.unknowns] / self.scales.sizes).max())

    def heading(self, least_gap: float) -> Heading:
        """Raises IntegrationError if there is no direction at all."""
        heading, prices = self.solve(), self.prices
        while (
            prices.are_paid(heading.direction) and (before := prices.left_over(heading.direction)) > 1 - _LEAST_PROGRESS
        ):
            if not prices.rise():
                break
            self._interior = None
            heading = self.solve()
            if before < 1 and 1 - prices.left_over(heading.direction) < 2 * (1 - before):
                break
        closeness = 1.0 if self.rule.knows else 5.0  # A learnt model needs several steps for each weight.
        while self.gap > least_gap:
            # At a start next to its limits, the barrier's own gain says nothing of how far the optimum is.
            gain = heading.merit.plain_gain(heading.direction) if self._is_new else heading.gain
            if self.gap <= min(closeness * gain, self.unit + heading.merit.penalty):
                break
            self.gap = max(least_gap, min(max(closeness * gain, self.gap / 30), self.gap / 5))
            heading = self.solve()
        return heading

    def solve(self) -> Heading:
        """At the present weights. The model is made convex, so far that its direction leads downhill."""
        self._interior = self._interior or Interior(self.local, self.prices.pricing(), self.multipliers, self.mu)
        for _ in range(60):
            if (direction := self._interior.solve(self.rule.form(), self.mu)) is not None:
                merit = self.prices.merit(direction, self.mu)
                if (gain := merit.gain(direction)) > 0 or direction.curvature >= 0:
                    return Heading(direction, merit, gain)
            self.rule.convexify()
        raise IntegrationError("No descent direction could be found: the cost's derivatives overflow.")

    def bolder(self, heading: Heading, tolerance: float) -> Heading:
        """The heading with the damping lowered, so far that it hides no gain of more than `tolerance`."""
        if self.rule.knows and self.rule.damping * self.scales.span < tolerance * self.unit:
            return heading
        self.rule.damping = self.rule.bolder()
        return self.solve()

    def measure(self, heading: Heading) -> float:
        """Of optimality. Where limits are broken, their price counts as a part of the cost."""
        return (max(heading.gain, 0.0) * self.rule.understatement + self.gap) / (self.unit + heading.merit.penalty)

    def correction(self, heading: Heading, errors: Array) -> Array | None:
        """To the stage vectors, if the rows turn out that much above their linearisation (Fletcher 1982)."""
        assert self._interior is not None
        corrected = self._interior.solve(self.rule.form(), self.mu, errors)
        return None if corrected is None else corrected.vectors - heading.direction.vectors

    def stepped(self, heading: Heading, size: float, ratio: float) -> None:
        direction, self._is_new = heading.direction, False
        # Damping cannot shorten a step that the limits dictate. It would only inflate their multipliers.
        if size == 1 or heading.merit.penalty < heading.gain / 2 or self.prices.are_paid(direction):
            self.rule.stepped(size, ratio)
        self.prices.stepped(direction)
        self.multipliers = self.multipliers + size * (direction.multipliers - self.multipliers)
