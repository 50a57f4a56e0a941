"""The functions by which an engine follows the switches of a kernel. They hold the logic, so no engine repeats it.

Each takes (t, y, jets, constants, ...). `jets` stacks the channels, their slopes and their second derivatives, and the
constants end with the modes. The rate reads only the channels, with which `jets` begins.

    watch(..., dy/dt, slack)  the rows LEVEL, SLOPE, LOW, HIGH, MODE and TILT. A switch is crossed when its level lies
                              outside LOW to HIGH, and MODE is then its new mode. Switches of the same TILT are one
                              surface, written in two ways, and change together
    settle(..., old levels)   the modes after something has changed at an instant. A level that is as it was keeps its
                              mode, so a crossing at a restart is still located, and gets its jump
    jump(..., new modes, k)   what to add to y when switch k is crossed
"""

import functools
import math

import casadi as ca

from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.switching.crossing import Across, Crossing
from casadi_fim.numerics.switching.locking import Switch
from casadi_fim.numerics.symbolic import graph

LEVEL, SLOPE, LOW, HIGH, MODE, TILT = range(6)
SAME_TILT = 1e-5
# The slack in y is this share of its absolute tolerance. Within it, noise cannot make a mode flicker.
SLACK = 0.1
# So many crossings in a row, after each of which the level turns straight back, are a slide.
MOST_REBOUNDS = 8
_ROUNDING = 1e-15


class SwitchFunctions:
    def __init__(
        self, point: list[ca.SX], rate: ca.SX, switches: list[Switch], law: tuple[ca.SX, ca.SX], across: Across | None
    ) -> None:
        self._t, self._y, self._channels, constants = point
        self._rate, self._switches, self._law = rate, switches, law
        self._modes = graph.column([switch.mode for switch in switches])
        self._levels = graph.column([switch.level for switch in switches])
        self._slopes, self._bends = (ca.SX.sym(name, self._channels.numel()) for name in ("slope", "bend"))
        self._given = ca.vertcat(self._t, self._channels, self._slopes)
        self._given_rates = ca.vertcat(1, self._slopes, self._bends)
        jets, held = ca.vertcat(self._channels, self._slopes, self._bends), ca.vertcat(constants, self._modes)
        self._point = [self._t, self._y, jets, held]

        self._constants, self._read_y = constants, ca.which_depends(self._closed(self._levels), self._y, 1, True)
        self.count = len(switches)
        self.reads_channels: bool = ca.depends_on(self._closed(self._levels), self._channels)
        self.rate = ca.Function("kernel", [*point[:3], held], [self._closed(rate)], {"cse": True})
        self.watch, self.settle = self._watch(), self._settle()
        self.jump = None if across is None else self._jump(across)

    @functools.cached_property
    def lenient_rate(self) -> ca.Function:
        """`rate`, but where a branch such as sqrt(x) does not go on past its switch, that of the point's own modes."""
        t, y, _, held = self._point
        modes = self.settle(t, y, ca.vertcat(self._channels, 0 * self._slopes, 0 * self._bends), held, math.nan)
        locked = self._closed(self._rate)
        rate = ca.if_else(_is_finite(locked), locked, ca.substitute(locked, self._modes, modes))
        return ca.Function("kernel", [t, y, self._channels, held], [rate], {"cse": True})

    @functools.cached_property
    def survey(self) -> tuple[Batch, Batch]:
        """`lenient_rate` and `watch` at many points. The latter allows no slack where a branch has ended."""
        t, y, _, held = self._point
        rate, slack = (ca.SX.sym(name, y.numel()) for name in ("rate", "slack"))
        rows = self.watch(*self._point, rate, slack * _is_finite(self._closed(self._rate)))
        return Batch(self._point, [self.lenient_rate(t, y, self._channels, held)]), Batch(
            [*self._point, rate, slack], [rows]
        )

    @functools.cached_property
    def pulls(self) -> Batch:
        """(..., new modes, k, costate) -> the gradients that `turns.pull_back` gives."""
        new, which, costate = ca.SX.sym("new", self.count), ca.SX.sym("which"), ca.SX.sym("costate", self._y.numel())
        level, threshold = self._closed(self._chosen_level(which)), ca.SX.sym("threshold")
        before = self._closed(self._rate)
        after = ca.substitute(before, self._modes, new)
        crossing = Crossing(self._y, before, after, self._given, self._given_rates, level, threshold)
        reset = None if self.jump is None else self._y + self.jump(*self._point, new, which)
        total = ca.dot(costate, crossing.carried(self._y, reset))
        pulls = [ca.gradient(total, part) for part in (self._y, self._channels, self._slopes, self._constants)]
        return Batch([*self._point, new, which, costate], ca.substitute(pulls, [threshold], [level]))

    def _chosen_level(self, which: ca.SX) -> ca.SX:
        return sum(graph.only_if(which == k, switch.level) for k, switch in enumerate(self._switches))

    def _closed(self, expression: ca.SX) -> ca.SX:
        return ca.densify(ca.substitute(expression, *self._law))

    def _function(self, name: str, further: list[ca.SX], result: ca.SX) -> ca.Function:
        return ca.Function(name, [*self._point, *further], [ca.densify(result)], {"cse": True})

    def _along(self, value: ca.SX, rate: ca.SX) -> ca.SX:
        return ca.jtimes(value, ca.vertcat(self._y, self._given), ca.vertcat(rate, self._given_rates))

    def _watch(self) -> ca.Function:
        rate, slack = (ca.SX.sym(name, self._y.numel()) for name in ("rate", "slack"))
        levels = self._closed(self._levels)
        slopes = ca.densify(self._along(levels, rate))
        spread = ca.fabs(ca.jacobian(levels, ca.vertcat(self._y, self._channels)))
        bands = ca.densify(spread @ ca.vertcat(slack, _ROUNDING * ca.fabs(self._channels)))
        rows = []
        columns = map(ca.vertsplit, (levels, slopes, bands, self._tilts(levels) / slopes))
        for switch, reads_y, level, slope, band, tilt in zip(self._switches, self._read_y, *columns, strict=True):
            (low, high), mode = switch.rounding.interval(switch.mode), switch.rounding.mode(level)
            band = graph.only_if(ca.logic_and(low < high, band < math.inf), band)
            # No crossing announces an input that comes to rest on a bound, or a level that ceases or begins to be
            # a number.
            undefined, was_undefined = _is_nan(level), _is_nan(switch.mode)
            at_rest = ca.logic_and(slope == 0, ca.fabs(mode - switch.mode) > 0) * (not reads_y)
            stale = ca.logic_or(at_rest, undefined != was_undefined)
            level, low = ca.if_else(undefined, 0, level), ca.if_else(stale, math.inf, low - band)
            rows.append(ca.horzcat(level, slope, low, ca.if_else(stale, -math.inf, high + band), mode, tilt))
        return self._function("watch", [rate, slack], ca.vec(ca.vertcat(*rows)))

    def _tilts(self, levels: ca.SX) -> ca.SX:
        """How the levels move in one direction that has no pattern."""
        symbols = ca.vertcat(self._y, self._channels, self._constants)
        weights = ca.DM([1 + math.sqrt(2 + k * math.e) % 1 for k in range(symbols.numel())])
        return ca.densify(ca.jtimes(levels, symbols, weights * (1 + ca.fabs(symbols))))

    def _settle(self) -> ca.Function:
        old, new = ca.SX.sym("old", self.count), ca.SX.sym("new", self.count)
        levels = ca.substitute(self._closed(self._levels), self._modes, new)
        columns = map(ca.vertsplit, (levels, ca.densify(self._along(levels, ca.SX.zeros(self._y.shape))), old))
        modes = []
        for switch, reads_y, level, slope, was in zip(self._switches, self._read_y, *columns, strict=True):
            rounding, entry = switch.rounding, level
            if not reads_y:  # A pass that starts right on a switch in time, as with no lag, has yet to cross it.
                low, high = rounding.interval(rounding.mode(level))
                starts_on_it = ca.logic_and(_is_nan(was), ca.logic_or(level == low, level == high))
                entry = level - graph.only_if(starts_on_it, ca.sign(slope) / 2)
            modes.append(ca.if_else(level == was, switch.mode, rounding.mode(entry)))
        return self._function(
            "settle", [old], graph.column(ca.substitute_inplace(ca.vertsplit(new), modes, [], False)[0])
        )

    def _jump(self, across: Across) -> ca.Function:
        new, which, threshold = ca.SX.sym("new", self.count), ca.SX.sym("which"), ca.SX.sym("threshold")
        level = self._chosen_level(which)
        # The law's values vary in time, but not with the unknowns.
        ruled, rule = self._law
        slopes, bends = (ca.SX.sym(name, ruled.numel()) for name in ("slope", "bend"))
        given, rates = ca.vertcat(self._given, ruled, slopes), ca.vertcat(self._given_rates, slopes, bends)
        after = ca.substitute(self._rate, self._modes, new)
        crossing = Crossing(self._y, self._rate, after, given, rates, level, threshold)
        symbols, values = across(crossing)
        change = ca.jacobian(symbols, self._y).T @ graph.only_if(crossing.approach != 0, values - symbols)
        rate = self._closed(self._rate)
        rule_slopes = self._along(rule, rate)
        definitions = ca.vertcat(self._closed(level), rule, rule_slopes, self._along(rule_slopes, rate))
        change = ca.substitute(change, ca.vertcat(threshold, ruled, slopes, bends), ca.densify(definitions))
        return self._function("jump", [new, which], change)


def _is_nan(value: ca.SX) -> ca.SX:
    """CasADi would simplify `value != value` to false."""
    return ca.logic_not(value <= math.inf)


def _is_finite(values: ca.SX) -> ca.SX:
    return ca.fabs(ca.sum1(values)) < math.inf
