"""The mark on a part of an experiment that `design` and `optimize` may choose."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, as_array, finite_array, flat_array, read_only, require_length
from casadi_fim.numerics.values.sizes import SAMPLE_TIMES


class Free:
    """A value to be chosen between `low` and `high`, from `start`. Verbs that choose nothing use `start`.

    It stands for an entry of `initial_state`, a setting, a dose's amount, `duration` or `sample_times`. For sample
    times `start` is a list, the bounds are numbers or lists, and `spacing` is the least time between neighbours.
    """

    def __init__(
        self,
        start: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        spacing: float | None = None,
    ) -> None:
        require_length(start, SAMPLE_TIMES, "Free's start")
        starts = flat_array(start, "Free's start")
        lows, highs = _side(low, -np.inf, len(starts), "low"), _side(high, np.inf, len(starts), "high")
        for value, least, most in zip(starts, lows, highs, strict=True):
            if least > most:
                raise FimError(f"Free's range is empty, as its ends overlap: low is {least:g} and high is {most:g}.")
            if not least <= value <= most:
                raise FimError(f"Free's start, {value:g}, lies outside its range, {least:g} to {most:g}.")
        gap = finite_array(0.0 if spacing is None else spacing, "Free's spacing")
        if gap.size != 1 or gap.item() < 0:
            raise FimError(f"Free's spacing must be one number, 0 or more, but is {spacing!r:.60}.")
        single = not as_array(start, "Free's start").ndim
        # Each a float for one value, and an array for several.
        self.start: Any = starts.item() if single else read_only(starts)
        self.low: Any = lows.item() if single else read_only(lows)
        self.high: Any = highs.item() if single else read_only(highs)
        self.spacing: float = gap.item()

    def __float__(self) -> NoReturn:
        raise FimError(
            "Free may mark only an entry of initial_state, a setting of the experiment, a dose's amount, duration or "
            "sample_times. Inputs are chosen unless they are fixed; for their range, give input_bounds."
        )

    def __repr__(self) -> str:
        return f"Free({self.start}, {self.low}, {self.high}{f', spacing={self.spacing:g}' * bool(self.spacing)})"


def _side(given: Any, absent: float, count: int, name: str) -> Array:
    if isinstance(given, list | tuple):
        given = [absent if entry is None else entry for entry in given]
    values = as_array(absent if given is None else given, f"Free's {name}").ravel()
    if len(values) not in (1, count) or np.isnan(values).any():
        raise FimError(
            f"Free's {name} must be one number, or one for each of its {count} starts, but is {given!r:.60}."
        )
    return np.broadcast_to(values, count).copy()


def each_alone(mark: Free, name: str) -> list[Free]:
    """A mark for each of its values."""
    if mark.spacing:
        raise FimError(f"{name} has a Free with a spacing, which only sample_times can have.")
    return [Free(*values) for values in zip(*map(np.atleast_1d, (mark.start, mark.low, mark.high)), strict=True)]


def start_and_mark(given: Any, name: str) -> tuple[Any, Free | None]:
    """For something that is one value."""
    if not isinstance(given, Free):
        return given, None
    if len(marks := each_alone(given, name)) != 1:
        raise FimError(f"{name} is one number, but its Free has {len(marks)} starts.")
    return marks[0].start, marks[0]


def joined_times(entries: list[Any]) -> Free:
    """One mark for a list of sample times, of which some are fixed and some are Free."""
    marks = [entry if isinstance(entry, Free) else Free(entry, entry, entry) for entry in entries]
    if len(spacings := {mark.spacing for mark in marks} - {0.0}) > 1:
        raise FimError(f"sample_times can have only one spacing, but has {sorted(spacings)}.")
    start, low, high = (np.hstack([getattr(mark, part) for mark in marks]) for part in ("start", "low", "high"))
    return Free(start, low, high, spacing=max(spacings, default=0.0))


def fitted_times(mark: Free, longest: float) -> Free:
    """The mark on sample times, with its ranges inside the experiment and a start that keeps the spacing."""
    start, low, high = (np.atleast_1d(part).clip(0, longest) for part in (mark.start, mark.low, mark.high))
    shared = (np.diff(low) == 0) & (np.diff(high) == 0)
    if len(clashes := np.flatnonzero(~shared & (high[:-1] > low[1:]))):
        k = clashes[0]
        raise FimError(
            f"The ranges of sample times {k} and {k + 1} overlap: {low[k]:g} to {high[k]:g}, and {low[k + 1]:g} to "
            f"{high[k + 1]:g}. Give neighbours the same range, or ranges that follow one another."
        )
    offsets = mark.spacing * np.arange(len(start))
    earliest, latest = np.maximum.accumulate(low - offsets), np.minimum.accumulate((high - offsets)[::-1])[::-1]
    if (earliest > latest + 1e-12 * longest).any():
        raise FimError(
            f"A spacing of {mark.spacing:g} cannot fit: {len(start)} sample times that far apart do not lie within "
            f"their ranges, from {low[0]:g} to {high[-1]:g}. Use fewer samples, a smaller spacing or a wider range."
        )
    if (np.diff(start) < mark.spacing).any():
        start = (np.maximum.accumulate(start - offsets).clip(earliest, latest) + offsets).clip(low, high)
    return Free(start, low, high, spacing=mark.spacing)
