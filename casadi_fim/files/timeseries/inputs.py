"""From a table's columns to a signal."""

from collections.abc import Hashable, Sequence

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.files.table.problems import notify
from casadi_fim.files.timeseries.timeline import Timeline
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, Indices
from casadi_fim.numerics.values.labels import named

_JUMP_WIDTH = 1e-6  # Of the interval before the jump.
_FEWEST_CHANGES = 10
_ONE_INTERVAL = 1.5  # Intervals, with room for jitter. An input that starts so late is too near to mention.


def signal_from_columns(
    log: Timeline,
    columns: Sequence[Hashable],
    interpolation: str,
    others: Sequence[Hashable] = (),
    names: Sequence[str] | None = None,
) -> Signal:
    """Of the rows at one time, the last applies from then on. Empty cells are interpolated like any other time.

    `others` are the rest of the run's columns, which show whether each has rows of its own.
    """
    at_own_time = np.flatnonzero(~log.before_step)
    times = log.times[at_own_time[np.searchsorted(at_own_time, np.arange(len(log.times)))]]
    known = {column: np.flatnonzero(~np.isnan(log.table[column])) for column in columns}
    for column, rows in known.items():
        _check_gaps(log, rows, column, interpolation, [*columns, *others])
    if interpolation == "linear" and _is_staircase(log, times, known):
        interpolation = "hold"
    channels = [_channel(log, times, known[column], column, interpolation) for column in columns]
    for column, rows in known.items():
        _notice_conflicts(log, rows, column)
    knots = np.unique(np.concatenate([times, *(channel.times for channel in channels)]))
    if knots[0] < 0:
        knots = np.concatenate([[0.0], knots[knots > 0]])
    if interpolation == "cubic" and log.table.is_merged and len(channels) == 1:
        knots = channels[0].times
    values = np.hstack([_values_at(channel, knots) for channel in channels])
    return Signal(knots, values if names is None else named(values, names), interpolation=interpolation)


def notice_unknown_start(log: Timeline) -> None:
    if _starts_late(log.times, 0.0):
        message = f"the input is not recorded before t = {log.times[0]:g}, so its first value is used from t = 0."
        notify(log.table.at(0, message))


def notice_smooth_input(log: Timeline, columns: Sequence[Hashable]) -> None:
    """Holding the samples of a continuous signal delays it by half an interval, which biases a fit with no sign."""
    for column in columns:
        values = log.table[column][~np.isnan(log.table[column])]
        steps = np.diff(values)
        if np.count_nonzero(steps) > max(len(steps) / 2, _FEWEST_CHANGES) and np.mean(steps**2) < np.var(values):
            message = (
                f"column {column!r} changes smoothly from row to row, but each value is held until the next, which "
                "delays a measured input by half a row. Pass interpolation='linear' or 'cubic' if it was measured, "
                "or 'hold' if these are the commands."
            )
            notify(log.table.origin.at(None, message))


def _starts_late(times: Array, start: float) -> bool:
    return bool(times[0] - start > _ONE_INTERVAL * np.diff(times).max(initial=0))


def _is_staircase(log: Timeline, times: Array, known: dict[Hashable, Indices]) -> bool:
    """If every change is a jump, straight lines between the rows are exactly steps."""
    spans = [np.diff(times[rows])[np.diff(log.table[column][rows]) != 0] for column, rows in known.items()]
    return any(map(len, spans)) and not any(span.any() for span in spans)


def _values_at(channel: Signal, knots: Array) -> Array:
    """Where the file has a value it is kept to the last bit."""
    values = np.array(channel(knots))
    values[np.isin(knots, channel.times)] = channel.values[np.isin(channel.times, knots)]
    return values


def _channel(log: Timeline, times: Array, rows: Indices, column: Hashable, interpolation: str) -> Signal:
    values = log.table[column][rows]
    knots, first = np.unique(times[rows], return_index=True)
    last = np.append(first[1:], len(rows)) - 1
    jumps = np.flatnonzero(values[first] != values[last])
    jumps = jumps[jumps > 0]
    if interpolation == "hold" or not jumps.size:
        return Signal(knots, values[last], interpolation=interpolation)
    if interpolation == "cubic":
        cause = f"column {column!r} has two values at one time, which no cubic can follow"
        raise FimError(log.table.at(rows[last[jumps[0]]], f"{cause}. Pass interpolation='linear' or 'hold'."))
    # A jump becomes a steep ramp that ends at its time.
    before = knots[jumps] - np.maximum(_JUMP_WIDTH * np.diff(knots)[jumps - 1], np.spacing(np.abs(knots[jumps])))
    ramped = np.insert(values[last], jumps, values[first[jumps]])
    return Signal(np.insert(knots, jumps, before), ramped, interpolation=interpolation)


def _notice_conflicts(log: Timeline, rows: Indices, column: Hashable) -> None:
    times, values = log.times[rows], log.table[column][rows]
    differ = (np.diff(times) == 0) & (np.diff(values) != 0) & ~log.before_step[rows[:-1]] & (times[1:] >= 0)
    if (conflicts := np.flatnonzero(differ)).size:
        k = conflicts[0]
        message = (
            f"column {column!r} is both {values[k]:g} and {values[k + 1]:g} at t = {times[k]:g} ({conflicts.size} such "
            "in all), so it jumps there to the last. If the clock is too coarse to tell the rows apart, pass rate=."
        )
        notify(log.table.at(rows[k + 1], message))


def _check_gaps(log: Timeline, rows: Indices, column: Hashable, interpolation: str, others: Sequence[Hashable]) -> None:
    table, times = log.table, log.times
    has_own_rows = rows.size > 0 and (table.is_merged or any(_are_interleaved(log, column, other) for other in others))
    empty = np.flatnonzero(~np.isin(times, times[rows]) & (times >= 0))
    start = max(times[0], 0)
    is_late = not rows.size or _starts_late(times[rows], start)
    # A column that is read by itself from among other topics has many gaps, and may begin with one.
    if not has_own_rows and (is_late or (times[rows[0]] > start and 3 * empty.size <= len(times) + 1)):
        cause = f"column {column!r} has no value at the start, and an input must be known from there on"
        raise FimError(table.at(0, f"{cause}. Fill in its first value."))
    if is_late:
        message = (
            f"column {column!r} has no value before t = {times[rows[0]]:g}, so that first value is used till then."
        )
        notify(table.at(rows[0], message))
    if empty.size and not has_own_rows:
        held = "the next is used" if empty[0] < rows[0] else "the value before is held"
        action = "it is interpolated" if interpolation != "hold" and empty[0] > rows[0] else held
        notify(table.at(empty[0], f"column {column!r} has no value here ({empty.size} in all), so {action}."))


def _are_interleaved(log: Timeline, column: Hashable, other: Hashable) -> bool:
    """Topics that arrive one by one are seldom in the same row."""
    own, its = ~np.isnan(log.table[column]), ~np.isnan(log.table[other])
    return bool(2 * (own & its).sum() < min(own.sum(), its.sum()))
