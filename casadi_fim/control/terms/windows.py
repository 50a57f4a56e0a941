"""Limits and costs that apply at an instant, or for a part of the experiment."""

from typing import Any

from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import finite_array


class Timed:
    """`what` applies only at some times. With this base, a list that mixes the two kinds has a type."""

    what: Any


class At(Timed):
    """`what` at one `time`: in `constraints` a comparison or a list of them, and in `final_cost` an expression.

    A waypoint is `At(0.4, x == 1)`, and a soft one is `final_cost=[At(0.4, 100 * (x - 1)**2)]`. The time stretches with
    a `Free` duration. Where a dose or a step of the input falls on it, the value is the one that `Trajectory` gives.
    """

    def __init__(self, time: float, what: Any) -> None:
        self.time, self.what = _time(time, "At's time"), what

    def __repr__(self) -> str:
        return f"At({self.time:g}, {self.what})"


class During(Timed):
    """`what` from `start` to `end`: in `constraints` an inequality or a list of them, in `running_cost` an expression.

    A speed limit on a part of a move is `During(0.35, 0.65, v <= 1.3)`. The times stretch with a `Free` duration.
    """

    def __init__(self, start: float, end: float, what: Any) -> None:
        self.start, self.end, self.what = _time(start, "During's start"), _time(end, "During's end"), what
        if self.end < self.start:
            raise FimError(
                f"During({self.start:g}, {self.end:g}, ...) ends before it starts. Give the earlier time first; for a "
                "window that wraps round, give two."
            )

    def __repr__(self) -> str:
        return f"During({self.start:g}, {self.end:g}, {self.what})"


def unwrapped(entry: Any, duration: float, place: str) -> tuple[tuple[float, ...], Any]:
    """The time of an `At` or the two of a `During`, else none; and what it holds. `duration` is the shortest run's."""
    if not isinstance(entry, At | During):
        return (), entry
    times = (entry.time,) if isinstance(entry, At) else (entry.start, entry.end)
    if outside := [time for time in times if not -1e-9 * duration <= time <= (1 + 1e-9) * duration]:
        raise FimError(
            f"{place} has the time {outside[0]:g}, which is outside the experiment: that runs from 0 to {duration:g}. "
            "With a Free duration, give the time for its start, and it stretches along."
        )
    return tuple(min(max(time, 0.0), duration) for time in times), entry.what


def _time(given: Any, name: str) -> float:
    if isinstance(given, Free):
        raise FimError(f"{name} cannot be Free. To choose it, let Free settings scale the time of each phase.")
    if (time := finite_array(given, name)).size != 1:
        raise FimError(f"{name} must be one number, but is {given!r:.60}. For several, give a list of At or During.")
    return float(time.item())
