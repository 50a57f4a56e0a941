"""Putting a table's rows on the experiment's clock, which starts at t = 0."""

import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Literal

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.files.table import Key, Table
from casadi_fim.files.table.names import seconds_in
from casadi_fim.files.table.problems import Unreadable, notify
from casadi_fim.files.table.stamps import DAY, TIME_OF_DAY, stamp_seconds
from casadi_fim.numerics.values.arrays import Array, Mask

TimeZero = float | str | datetime.datetime | np.datetime64 | None  # Text is "first" or a time stamp.
Run = int | Literal["all"] | None

_REMEDY = "Pass time_zero='first' if the experiment starts at the first row, or the clock's reading at its start"
_FAR = 10
_RECENT = (5e8, 5e9)  # Seconds since 1970, from 1985 to 2128.


@dataclass(frozen=True)
class Timeline:
    table: Table
    times: Array  # Of each row, since the start. Only an explicit `time_zero` can make some negative.
    before_step: Mask  # Rows at the last number before the next row's time, which is how `write_csv` writes a jump.


def timeline(table: Table, clock: Key, time_zero: TimeZero, scale: float | None, run: Run) -> Timeline:
    table = _one_run(table, clock, run)
    readings = table[clock]
    other_unit = None if scale else _other_unit(table, clock)
    if time_zero is None:
        _check_starts_near_zero(table, readings, other_unit)
    if other_unit:
        notify(f"{table.source}: {other_unit}")
    times = readings if time_zero is None else _shifted(readings, _zero(table, readings, time_zero))
    before_step = np.append(np.nextafter(readings[:-1], np.inf) == readings[1:], False)
    return Timeline(table, _scaled(times, scale or 1.0), before_step)


def _one_run(table: Table, clock: Key, run: Run) -> Table:
    readings = table.complete(clock)
    if isinstance(run, str) and run == "all":
        return table.take(np.argsort(readings, kind="stable"))
    starts = np.flatnonzero(np.diff(readings, prepend=np.inf) < 0)
    if run is None:
        if len(starts) == 1:
            return table
        step = f"time goes back from {readings[starts[1] - 1]:.15g} to {readings[starts[1]]:.15g}"
        remedy = (
            f"If the table stacks {len(starts)} runs, choose one with run=0 to {len(starts) - 1}, or by its label with "
            "where={column: value}. run='all' sorts all the rows into one run."
        )
        raise FimError(table.at(starts[1], f"{step}. {remedy}"))
    if isinstance(run, bool) or not isinstance(run, int | np.integer) or not 0 <= run < len(starts):
        raise FimError(
            f"{table.source}: run must be 'all' or from 0 to {len(starts) - 1}, as a new run begins only where time "
            f"goes back, but is {run!r}. To choose by a label, pass where={{column: value}}."
        )
    return table.take(slice(starts[run], np.append(starts, len(readings))[run + 1]))


def _other_unit(table: Table, clock: Key) -> str | None:
    """What to say if the header, or the size of a clock that counts from 1970, shows a unit other than seconds."""
    unit, first = table.units.get(clock, ""), table[clock][0]
    size, sign = seconds_in(unit), ""
    if size is None and not table.has_time_stamps:
        sizes = {name: 1000.0**-power for power, name in enumerate(("ms", "us", "ns"), 1)}
        unit = next((name for name in sizes if _RECENT[0] < first * sizes[name] < _RECENT[1]), "")
        size, sign = sizes.get(unit), " by their size"
    if size in (None, 1.0):
        return None
    return (
        f"the times are in {unit}{sign}, and are not converted. Pass time_scale={size:g} for seconds, or "
        f"time_scale=1 if the model's time is in {unit}."
    )


def _check_starts_near_zero(table: Table, readings: Array, other_unit: str | None) -> None:
    """A late first sample and a clock that was not reset look alike, except by how late they are."""
    first, span = readings[0], readings[-1] - readings[0]
    if table.has_time_stamps and first != 0:
        raise FimError(table.at(0, f"time stamps do not say where t = 0 is. {_REMEDY}."))
    message = table.at(0, f"the clock starts at {first:.15g}. {_REMEDY} (time_zero=0 keeps the times as they are).")
    if first < 0 or 0 < _FAR * span < first:
        raise FimError(f"{message} Also, {other_unit}" if other_unit else message)
    if span and first > _FAR * np.diff(readings).max():
        notify(message)


def _zero(table: Table, readings: Array, time_zero: TimeZero) -> float:
    if isinstance(time_zero, str) and time_zero == "first":
        return readings[0]
    if table.has_time_stamps and isinstance(time_zero, str | datetime.datetime | np.datetime64):
        zero = _stamp(str(time_zero), readings[0])
    else:
        zero = float(time_zero) if isinstance(time_zero, numbers.Real) and not isinstance(time_zero, bool) else math.nan
    if not math.isfinite(zero):
        raise FimError(
            f"time_zero must be 'first' or the clock's reading at t = 0, not {time_zero!r}. A reading is a number, or "
            "a time stamp of the table's kind, as in '14:05:00' or '2024-03-01 14:05:00'."
        )
    if zero > readings[-1]:
        last = f"the last time, {readings[-1]:.15g}"
        raise FimError(table.at(-1, f"{last}, is before time_zero={time_zero}. {_REMEDY}."))
    return zero


def _stamp(text: str, first: float) -> float:
    """A time of day is the one nearest to the first row. NaN if the text is no stamp, or a date that the rows lack."""
    try:
        [seconds], kind = stamp_seconds([text], [None], None)
    except Unreadable:
        return math.nan
    if kind == TIME_OF_DAY:
        return seconds + DAY * round((first - seconds) / DAY)
    return seconds if abs(first) > 365 * DAY else math.nan


def _shifted(readings: Array, zero: float) -> Array:
    """Digits below the clock's own precision are rounding, so 1700000000.1 - 1700000000 becomes 0.1."""
    if zero == 0:
        return readings
    precision = np.spacing(max(np.abs(readings).max(), abs(zero)))
    return np.round(readings - zero, math.floor(-math.log10(2 * precision)))


def _scaled(times: Array, scale: float) -> Array:
    """Dividing by 1000 makes 9 ms the same number as 0.009, which multiplying by 0.001 does not."""
    divisor = float(f"{1 / scale:.15g}")
    return times / divisor if divisor.is_integer() else times * scale
