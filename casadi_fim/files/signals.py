"""Reading signals, such as measured inputs, from text tables."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.paths import FilePath
from casadi_fim.files.table import Table, read_table
from casadi_fim.files.timeline import TimeZero, experiment_times
from casadi_fim.numerics.signal import Signal

_JUMP_WIDTH = 1e-6  # Of the interval before the jump.


def read_signal(
    path: FilePath,
    names: str | Sequence[str],
    *,
    time: str = "time",
    interpolation: str = "linear",
    time_zero: TimeZero = None,
    decimal: str | None = None,
) -> Signal:
    """Read the column or columns `names` of a text table as a signal. The options are those of `read_recording`."""
    names = name_list(names)
    table = read_table(path, [time, *names], clock=time, decimal=decimal)
    return signal_from_columns(table, experiment_times(table, time, time_zero), names, interpolation)


def name_list(names: str | Sequence[str]) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise FimError(f"names must be a column's name or a list of names, not {names!r}.")
    return listed


def signal_from_columns(table: Table, times: np.ndarray, names: Sequence[str], interpolation: str) -> Signal:
    """Of the rows at one time, the last applies from then on. Empty cells are interpolated like any other time."""
    channels = [_channel(table, times, name, interpolation) for name in names]
    knots = np.unique(np.concatenate([times, *(channel.times for channel in channels)]))
    if knots[0] < 0:
        knots = np.concatenate([[0.0], knots[knots > 0]])
    return Signal(knots, np.hstack([_values_at(channel, knots) for channel in channels]), interpolation=interpolation)


def _values_at(channel: Signal, knots: np.ndarray) -> np.ndarray:
    """Where the file has a value it is kept to the last bit."""
    values = np.array(channel(knots))
    values[np.isin(knots, channel.times)] = channel.values[np.isin(channel.times, knots)]
    return values


def _channel(table: Table, times: np.ndarray, name: str, interpolation: str) -> Signal:
    rows = np.flatnonzero(~np.isnan(table[name]))
    _check_gaps(table, times, rows, name, interpolation)
    known, values = times[rows], table[name][rows]
    knots, first = np.unique(known, return_index=True)
    last = np.append(first[1:], len(rows)) - 1
    jumps = np.flatnonzero(values[first] != values[last])
    jumps = jumps[jumps > 0]
    if interpolation == "hold" or not jumps.size:
        return Signal(knots, values[last], interpolation=interpolation)
    if interpolation == "cubic":
        cause = f"column {name!r} has two values at one time, which no cubic can follow"
        raise FimError(table.at(rows[last[jumps[0]]], f"{cause}. Pass interpolation='linear' or 'hold'."))
    # A jump becomes a steep ramp that ends at its time.
    before = knots[jumps] - np.maximum(_JUMP_WIDTH * np.diff(knots)[jumps - 1], np.spacing(np.abs(knots[jumps])))
    ramped = np.insert(values[last], jumps, values[first[jumps]])
    return Signal(np.insert(knots, jumps, before), ramped, interpolation=interpolation)


def _check_gaps(table: Table, times: np.ndarray, known_rows: np.ndarray, name: str, interpolation: str) -> None:
    if not known_rows.size or times[known_rows[0]] > max(times[0], 0):
        cause = f"column {name!r} has no value at the start, and an input must be known from there on"
        raise FimError(table.at(0, f"{cause}. Fill in its first value."))
    empty = np.flatnonzero(~np.isin(times, times[known_rows]) & (times >= 0))
    if empty.size:
        action = "the value before is held" if interpolation == "hold" else "it is interpolated"
        message = f"column {name!r} has no value here ({empty.size} in all), so {action}."
        warnings.warn(table.at(empty[0], message), FimWarning, stacklevel=2)
