"""What one integration is asked to do, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, Mask
from casadi_fim.numerics.values.times import union

_EVEN_SHARES = np.linspace(0, 1, 33)
_FINEST_FENCE = 1e-4
_FENCED_BEND = 0.1
_UNRISEN = 1e-12
NO_TIMES, NO_TURNS = np.empty(0), np.empty((0, 1))


@dataclass(frozen=True)
class Schedule:
    """Where a pass restarts, and how far it may step.

    CVODES restarts at each of `edges`, which include both ends. A step crosses at most one of `fences`, so that it
    cannot miss a pulse that follows a quiet stretch, and it ends at a fence that stands twice. Both ascend, in a
    backward pass too.
    """

    edges: Array
    fences: Array
    backward: bool = False

    @staticmethod
    def across(start: float, end: float, curves: Sequence[Curve] = ()) -> "Schedule":
        """A forward pass that respects the corners and the detail of `curves`."""
        if not (curves := [curve for curve in curves if curve.coefficients.shape[:2] != (1, 1)]):
            return Schedule(np.array([start, end], float), start + (end - start) * _EVEN_SHARES)
        corners = np.concatenate([[start, end], *(_between(curve.corners, start, end) for curve in curves)])
        detail = [_between(curve.breaks, start, end)[3::4] for curve in curves]
        fences = np.sort(np.concatenate([start + (end - start) * _EVEN_SHARES, *detail]))
        _, distinct = np.unique(np.round((fences - start) / (_FINEST_FENCE * (end - start))), return_index=True)
        bends = [_between(_bends(curve), start, end) for curve in curves if len(curve.corners) < len(curve.breaks) - 2]
        return Schedule(union(corners), union(fences[distinct], *bends))

    def stopping_at(self, times: Array) -> "Schedule":
        return Schedule(self.edges, np.sort(np.concatenate([self.fences, times, times])), self.backward)

    def restarting_at(self, times: Array) -> "Schedule":
        if not len(times):
            return self
        inside = times[(times > self.edges[0]) & (times < self.edges[-1])]
        return Schedule(union(self.edges, inside), self.fences, self.backward) if len(inside) else self

    def reversed(self) -> "Schedule":
        return Schedule(self.edges, self.fences, not self.backward)


def _bends(curve: Curve) -> Array:
    """Breaks enough to outline every feature, however narrow.

    A piece bends by the root of its highest coefficient, relative to the curve's range. That is its width in units of
    the curve's own time scale there, so it adds up to the same however finely a feature is cut.
    """
    if (degree := curve.coefficients.shape[1] - 1) == 0 or not curve.channels:
        return np.empty(0)
    values = curve.coefficients[:, 0]
    lows, highs = values.min(axis=0), values.max(axis=0)
    ranges = highs - lows + 1e-6 * np.abs(highs) + 1e-300
    bends = np.minimum((np.abs(curve.coefficients[:, -1]) / ranges).max(axis=1) ** (1 / degree) / _FENCED_BEND, 1)
    totals, fenced = np.floor(bends.cumsum()), np.zeros(len(curve.breaks), bool)
    fenced[:-1] = bends > 0.5
    fenced[1:] |= totals > np.concatenate([[0], totals[:-1]])
    return curve.breaks[fenced]


def _between(times: Array, start: float, end: float) -> Array:
    return times[times.searchsorted(start, side="right") : times.searchsorted(end)]


@dataclass(slots=True)
class Pass:
    """One integration of a kernel from `start`.

    The result holds y at the ascending `sample_times`, and its first `stored` components as a curve.
    `jumps[i]` is added to y as the pass enters the segment between edges i and i + 1.
    At each of the ascending `event_times`, which may repeat, the kernel's event is applied to that row of `event_data`.
    In ascending time, an instant holds samples, then events, then the jump; a backward pass meets them in reverse.
    """

    schedule: Schedule
    start: Array
    curves: Sequence[Curve]
    constants: Array
    tolerance: float
    sample_times: Array = field(default_factory=lambda: NO_TIMES)
    stored: int = 0
    jumps: Array | None = None
    event_times: Array = field(default_factory=lambda: NO_TIMES)
    event_data: Array = field(default_factory=lambda: NO_TURNS)

    def channels_at(self, t: float) -> Array:
        return np.concatenate([[], *(curve.at(np.array([t]))[0] for curve in self.curves)])


class Watch:
    """Groups of the leading block's components whose relative error counts, however small they get.

    A group's level is the largest ratio of a member to its own peak, where a member counts as at least the floor. The
    absolute tolerances of the components in the group's scope, and of their derivatives, fall with that level.
    """

    def __init__(self, members: Mask, scopes: Mask, floors: Array) -> None:
        self._members, self._scopes, self._floors = members, scopes, floors
        self.rows = np.c_[floors, members, scopes]

    def levels(self, values: Array, peaks: Array) -> Array:
        """Of each of the leading block's components, for each row of their `values`."""
        levels = np.ones(values.shape)
        for members, scope, floor in zip(self._members, self._scopes, self._floors, strict=True):
            shares = np.maximum(np.abs(values[:, members]), floor) / peaks[members]
            level = np.where(values[:, members] == 0, _UNRISEN, shares).max(axis=1)
            levels[:, scope] = np.minimum(levels[:, scope], level[:, None])
        return levels


class Effort(NamedTuple):
    """How an engine is to go about a pass."""

    sizes: Array  # The absolute tolerances are these times the relative one.
    stiff: bool  # BDF with Newton iteration, rather than Adams with functional iteration.
    most_steps: int
    stop_if_stiff: bool = False
    watch: Watch | None = None

    def allowed_steps(self, crossings: int) -> int:
        """Each restart takes some, but crossings that pile up without end must not earn steps without end."""
        return self.most_steps + min(30 * crossings, 4 * self.most_steps)


@dataclass(slots=True)
class Outcome:
    end: Array
    samples: Array
    curve: Curve
    lows: Array
    highs: Array
    steps: int
    before_events: Array  # y as the pass met each event, in ascending time.
    crossings: Array  # The ascending times at which a switch changed.
    # If the pass stores a curve, a row for each change: its time, the switch, y, the jets, the old and the new modes.
    turns: Array = field(default_factory=lambda: NO_TURNS)

    @property
    def peaks(self) -> Array:
        return np.maximum(self.highs, -self.lows)


class SeemsStiffError(Exception):
    """Functional iteration keeps failing, so BDF will do better."""


def seems_stiff(steps: int, convergence_failures: int) -> bool:
    return convergence_failures > 20 + 0.02 * steps


@dataclass
class StoppedError(Exception):
    """An engine gave up at `time`. `cause` is "nan", "growth", "steps", "sliding" or "error test"."""

    cause: str
    time: float
