"""Putting a file's rows on the experiment's clock, which starts at t = 0."""

import math
import numbers
import warnings
from typing import Literal

import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.table import Table

TimeZero = float | Literal["first"] | None

_REMEDY = "Pass time_zero='first' if the experiment starts at the first row, or the clock's reading at its start"
_FAR = 10


def experiment_times(table: Table, name: str, time_zero: TimeZero) -> np.ndarray:
    """Each row's time since the start. Only an explicit `time_zero` can make some negative."""
    clock = table.complete(name)
    _check_order(table, clock)
    if time_zero is None:
        _check_starts_near_zero(table, clock)
        return clock
    if isinstance(time_zero, str) and time_zero == "first":
        return _shifted(clock, clock[0])
    if isinstance(time_zero, bool) or not isinstance(time_zero, numbers.Real) or not math.isfinite(time_zero):
        raise FimError(f"time_zero must be 'first' or the clock's reading at t = 0, not {time_zero!r}.")
    if time_zero > clock[-1]:
        raise FimError(table.at(-1, f"the last time, {clock[-1]:.15g}, is before time_zero={time_zero}. {_REMEDY}."))
    return _shifted(clock, float(time_zero))


def _check_order(table: Table, clock: np.ndarray) -> None:
    backward = np.flatnonzero(np.diff(clock) < 0)
    if backward.size:
        row = backward[0] + 1
        step = f"time goes back from {clock[row - 1]:.15g} to {clock[row]:.15g}"
        raise FimError(table.at(row, f"{step}. Sort the rows, or put each run in a file of its own."))


def _check_starts_near_zero(table: Table, clock: np.ndarray) -> None:
    """A late first sample and a clock that was not reset look alike, except by how late they are."""
    first, span = clock[0], clock[-1] - clock[0]
    if table.has_time_stamps:
        raise FimError(table.at(0, f"time stamps do not say where t = 0 is. {_REMEDY}, in seconds."))
    message = table.at(0, f"the clock starts at {first:.15g}. {_REMEDY} (time_zero=0 keeps the times as they are).")
    if first < 0 or 0 < _FAR * span < first:
        raise FimError(message)
    if span and first > _FAR * np.diff(clock).max():
        warnings.warn(message, FimWarning, stacklevel=4)


def _shifted(clock: np.ndarray, zero: float) -> np.ndarray:
    """Digits below the clock's own precision are rounding, so 1700000000.1 - 1700000000 becomes 0.1."""
    if zero == 0:
        return clock
    precision = np.spacing(max(np.abs(clock).max(), abs(zero)))
    return np.round(clock - zero, math.floor(-math.log10(2 * precision)))
