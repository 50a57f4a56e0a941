"""Locating crossings inside `casadi.integrator`, which shows y only at times chosen beforehand.

The motion goes a window at a time, with its modes held, and its switches are watched on a grid. The first interval
that holds a crossing, or may do, becomes the next window, until none is left to divide.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.engines.stepper import Stepper
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Pass, StoppedError
from casadi_fim.numerics.switching.functions import HIGH, LEVEL, LOW, MODE, MOST_REBOUNDS, SAME_TILT, SLACK, SLOPE, TILT
from casadi_fim.numerics.values.arrays import Array, Mask

_GRID = np.linspace(0, 1, 129)
_MOST_STEPS_IN_WINDOW = 3 * len(_GRID)
_FINEST_DOUBT, _FINEST_WINDOW = 1e-8, 1e-18  # As shares of the pass.


@dataclass(frozen=True)
class Leg:
    """A stretch on which no mode changes."""

    origin: float
    finish: float
    start: Array
    modes: Array


class Itinerary:
    """The legs of one pass, found once."""

    def __init__(self, kernel: Kernel, task: Pass, effort: Effort) -> None:
        assert kernel.switches
        self._task, self._effort, self._switches = task, effort, kernel.switches
        self._survey = kernel.switches.survey
        self._slack = SLACK * task.tolerance * effort.sizes
        self._way, self._span = -1 if task.schedule.backward else 1, float(np.ptp(task.schedule.edges))
        self._modes, self._levels = np.full((2, kernel.switches.count), np.nan)
        self._rebounds = np.zeros(kernel.switches.count, int)
        self._found: dict[float, tuple[list[Leg], Array]] = {}
        self._width = self._span
        self.crossings: list[float] = []
        self.turns: list[Array] = []

    def legs(self, stepper: Stepper, origin: float, finish: float, y: Array) -> tuple[list[Leg], Array]:
        """Those of a segment, and y at its end."""
        if origin not in self._found:
            self._segment = sorted((origin, finish))
            self._modes = self._call(self._switches.settle, origin, y, self._modes, self._levels)
            legs, time = [], origin
            while time != finish:
                reached, ys, rows = self._to_crossing(stepper, time, finish, y)
                legs.append(Leg(time, reached, y, self._modes))
                time, y = reached, ys[-1]
                stepper.end_leg(crossed := bool(_outside(rows[LEVEL], rows).any()))
                if crossed:
                    y, rows = self._cross(time, ys, rows)
                self._levels = rows[LEVEL]
            self._found[origin] = legs, y
        return self._found[origin]

    def _to_crossing(self, stepper: Stepper, time: float, finish: float, y: Array) -> tuple[float, Array, Array]:
        """Goes to the first crossing, or else the finish. Gives that time, y just before and there, and the rows."""
        origin, width = time, self._width
        known: tuple[float, Array, Array] | None = None  # A crossing, as a coarser grid saw it.
        while True:
            end = known[0] if known else time + self._way * max(width, np.spacing(abs(time)))
            end = finish if (end - finish) * self._way > 0 else end
            times, values, steps, stop = stepper.explore(time, end, y, self._grid(time, end), self._modes)
            width = abs(end - time)
            if (len(times) < 3 and stop is not None) or steps > _MOST_STEPS_IN_WINDOW:
                # A branch may fail where it no longer applies, and a grid must be finer than the steps.
                if width > _FINEST_WINDOW * self._span + 200 * np.spacing(abs(time)):
                    width, known = width / max(4, steps / len(_GRID)), None
                    continue
                if known:
                    break
                if stop is not None:
                    raise stop
            rows = self._watch(times, values, np.gradient(values, times, axis=0))
            crossed = np.asarray(_outside(rows[1:, LEVEL], rows[1:]).any(axis=1))
            suspect = crossed | (_doubtful(times, rows) & (np.abs(np.diff(times)) > _FINEST_DOUBT * self._span))
            i = int(suspect.argmax()) if suspect.any() else len(suspect)
            stepper.visit(values[: i + 1])
            if i < len(suspect):
                width = abs(times[i + 1] - times[i])
                known = (times[i + 1], values[i : i + 2], rows[i + 1]) if crossed[i] else None
                if known and width <= _FINEST_WINDOW * self._span + 2 * np.spacing(abs(times[i + 1])):
                    break
            elif known and stop is None:  # Rounding hides it from any finer grid.
                break
            elif times[-1] == finish:
                return finish, values[-2:], rows[-1]
            elif stop is not None and stop.cause == "growth":
                raise stop
            else:
                width, known = width * (2 / len(_GRID) if stop else 4 if steps < len(_GRID) / 2 else 1), None
            time, y = times[i], values[i]
        self._width = max(2 * abs(known[0] - origin), self._width / 8)
        return known

    def _grid(self, time: float, end: float) -> Array:
        """Fractions of the window. A switch on a channel has to be watched on every piece."""
        if not self._switches.reads_channels:
            return _GRID
        breaks = (np.concatenate([curve.breaks for curve in self._task.curves]) - time) / (end - time)
        return np.union1d(_GRID, breaks[(breaks > 0) & (breaks < 1)])

    def _jets(self, times: Array) -> Array:
        parts = [_jets(curve, times, *self._segment) for curve in self._task.curves]
        return np.concatenate([np.empty((len(times), 3, 0)), *parts], axis=2).reshape(len(times), -1)

    def _watch(self, times: Array, values: Array, rates: Array | None = None) -> Array:
        point = (times, values, self._jets(times), np.r_[self._task.constants, self._modes])
        rates = self._survey[0](*point)[0] if rates is None else rates
        return self._survey[1](*point, rates, self._slack)[0].reshape(len(times), -1, self._switches.count)

    def _call(self, function: ca.Function, t: float, y: Array, modes: Array, *further: Array | int) -> Array:
        jets = self._jets(np.array([t]))[0]
        return function(t, y, jets, np.r_[self._task.constants, modes], *further).full().ravel()

    def _cross(self, t: float, sides: Array, rows: Array) -> tuple[Array, Array]:
        """Switches that change together are taken in turn, as each moves with the unknowns in its own way."""
        self.crossings.append(t)
        y, jump = sides[-1], self._switches.jump
        for _ in range(2 * self._switches.count):
            if not (outside := _outside(rows[LEVEL], rows)).any():
                break
            k = int(outside.argmax())
            with np.errstate(invalid="ignore"):
                together = np.abs(rows[TILT] - rows[TILT, k]) < SAME_TILT * abs(rows[TILT, k])
            proposed = np.where(together, rows[MODE], self._modes)
            proposed[k] = rows[MODE, k]
            heading = proposed[k] - self._modes[k]
            approach = self._watch(np.array([t]), y[None])[0, SLOPE, k]
            modes = self._call(self._switches.settle, t, y, proposed, rows[LEVEL])
            if self._task.stored:
                self.turns.append(np.r_[t, k, y, self._jets(np.array([t]))[0], self._modes, modes])
            changes = (self._call(jump, t, side, self._modes, modes, k) for side in (y, sides[0]) if jump is not None)
            y, self._modes = y + next((change for change in changes if np.isfinite(change).all()), 0.0), modes
            rows = self._watch(np.array([t]), y[None])[0]
            rebounds = heading * approach * self._way > 0 and rows[SLOPE, k] * approach < 0
            self._rebounds[k] = self._rebounds[k] + 1 if rebounds else 0
            if self._rebounds[k] >= MOST_REBOUNDS:
                raise StoppedError("sliding", t)
        return y, rows


def _outside(levels: Array, rows: Array) -> Mask:
    return (levels < rows[..., LOW, :]) | (levels > rows[..., HIGH, :])


def _doubtful(times: Array, rows: Array) -> Mask:
    """For each interval, whether a level may leave and come back in it: whether a tangent does, by the middle."""
    halves, before, after = np.diff(times)[:, None] / 2, rows[:-1], rows[1:]
    leaves = _outside(before[:, LEVEL] + before[:, SLOPE] * halves, after)
    leaves |= _outside(after[:, LEVEL] - after[:, SLOPE] * halves, after)
    return np.asarray((leaves & (after[:, LOW] < after[:, HIGH])).any(axis=1))


def _jets(curve: Curve, times: Array, low: float, high: float) -> Array:
    """(times, 3, channels): the values and two derivatives, from the pieces between `low` and `high`."""
    piece = np.searchsorted(curve.breaks[1:-1], times.clip(low, np.nextafter(high, low)), side="right")
    widths = (curve.breaks[piece + 1] - curve.breaks[piece])[:, None]
    s = (times - curve.breaks[piece])[:, None] / widths
    speed, s = ((s >= 0) & (s <= 1)) / widths, s.clip(0, 1)
    value = slope = bend = np.zeros((len(times), curve.channels))
    for coefficient in curve.coefficients[piece].swapaxes(0, 1)[::-1]:
        value, slope, bend = value * s + coefficient, slope * s + value, bend * s + 2 * slope
    return np.stack([value, slope * speed, bend * speed**2], axis=1)
