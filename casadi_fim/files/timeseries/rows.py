"""The rows that stand for a function of time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, as_array, positive_number
from casadi_fim.numerics.values.sizes import CSV_ROWS

Sampled = Callable[[Any], Any] | Trajectory

_SAME_TIME = 1e-6  # Of a sampling interval.
_SMALLEST_JUMP = 1e-6  # Of a channel's largest value. The pieces of a computed curve meet only to its tolerance.


def trajectory_of(signal: object) -> Trajectory | None:
    owner = getattr(signal, "__self__", signal)
    return owner if isinstance(owner, Trajectory) else None


def sampled_rows(signal: Sampled, rate: float | None, end: float) -> tuple[Array, Array]:
    """Times and values from 0 to `end`, such that straight lines between the rows keep the signal's jumps.

    A jump has two rows, at neighbouring floating-point numbers, so that times still increase strictly.
    """
    grid = row_times(signal, rate, end)
    breaks = _breaks(signal)
    breaks = breaks[(breaks >= 0) & (breaks <= end * (1 + 1e-12))]
    # A break at a row's time, but for rounding, is in that row: a step at 3 * 0.1 belongs in the row of 0.3.
    nearest = np.searchsorted(grid, breaks * (1 - 1e-12)).clip(max=len(grid) - 1)
    on_grid = np.isclose(grid[nearest], breaks, rtol=1e-12, atol=0)
    read_at = grid.copy()
    read_at[nearest[on_grid]] = breaks[on_grid]
    times, values = [grid], [values_at(signal, read_at)]
    if breaks.size:
        written, there = np.where(on_grid, grid[nearest], breaks), values_at(signal, breaks)
        is_held = isinstance(signal, Signal)
        smallest = 0 if is_held else _SMALLEST_JUMP * np.abs(np.vstack([values[0], there])).max(axis=0)
        for side, has_room in ((-np.inf, breaks > 0), (np.inf, written < end)):
            beside = values_at(_as_integrated(signal), np.where(has_room, np.nextafter(breaks, side), breaks))
            differs = np.abs(beside - there) > smallest
            jumps = differs.any(axis=1) & has_room
            times += [written[jumps], np.nextafter(written[jumps], side)]
            values += [there[jumps], np.where(differs, beside, there)[jumps]]
    distinct, first = np.unique(np.concatenate(times), return_index=True)
    return distinct, np.vstack(values)[first]


def row_times(signal: object, rate: float | None, end: float) -> Array:
    if rate is None:
        if not isinstance(signal, Signal):
            raise FimError("Only a Signal has samples of its own. Pass rate=, in rows per unit of time.")
        return np.concatenate([[0.0], signal.times[(signal.times > 0) & (signal.times < end)], [end]])
    rate = positive_number(rate, "rate")
    CSV_ROWS.check(end * rate, f"rate={rate:g}")
    return np.append(np.arange(max(1, math.ceil(end * rate - _SAME_TIME))) / rate, end)


def _breaks(signal: object) -> Array:
    """Where the signal may jump. A Python function does not tell."""
    if isinstance(signal, Signal):
        return signal.times if signal.interpolation == "hold" else np.empty(0)
    if trajectory := trajectory_of(signal):
        return np.union1d(trajectory._state.breaks, trajectory._input.breaks)
    return signal.breaks if isinstance(signal, Curve) else np.empty(0)


def _as_integrated(signal: Sampled) -> Sampled:
    """A trajectory takes a time that is a dose's, but for rounding, as that time. This one tells them apart."""
    if (motion := trajectory_of(signal)) is None:
        return signal
    plain = Trajectory(motion.model, motion.parameters, motion._state, motion._input, motion.settings)
    return plain if isinstance(signal, Trajectory) else getattr(plain, signal.__name__)


def values_at(signal: Sampled, times: Array) -> Array:
    """(times, channels). A trajectory's channels are its states, then its inputs; with neither, its outputs."""
    if isinstance(signal, Trajectory):
        given: Any = np.hstack([signal.state(times), signal.input(times)])
        given = given if given.size else signal.output(times)
    elif isinstance(signal, Curve) or trajectory_of(signal):
        given = signal(times)
    else:
        given = [signal(time) for time in times.tolist()]  # A user's function may not take arrays.
    values = as_array(given, "What signal returns")
    values = values.reshape(len(times), values.size // len(times))
    if not values.size:
        raise FimError("The signal has no channels, so there is nothing to write.")
    if isinstance(signal, Signal) and signal.interpolation != "hold":  # Its own samples are kept to the last bit.
        nearest = np.searchsorted(signal.times, times).clip(max=len(signal.times) - 1)
        at_sample = np.isclose(signal.times[nearest], times, rtol=1e-12, atol=0)
        values[at_sample] = signal.values[nearest[at_sample]]
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        raise FimError(f"The signal is not finite at t = {times[~is_finite][0]:g}, so nothing was written.")
    return values
