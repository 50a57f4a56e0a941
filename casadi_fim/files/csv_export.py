"""Writing signals as CSV."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.files.atomic import open_atomically
from casadi_fim.files.paths import FilePath
from casadi_fim.files.signals import name_list
from casadi_fim.files.table.decoding import MAX_BYTES
from casadi_fim.numerics.arrays import as_array, positive_number
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.signal import Signal

_ROWS_AT_ONCE = 10_000
_SAME_TIME = 1e-6  # Of a sampling interval.


def write_csv(
    path: FilePath,
    signal: Callable[[Any], Any],
    *,
    rate: float | None = None,
    names: str | Sequence[str] | None = None,
    duration: float | None = None,
) -> None:
    """Write a signal, or any function of time, with the header `time,<names>` and every digit of each number.

    Rows come `rate` times per unit of time from t = 0, and the last is at `duration`, by default the signal's end.
    With no rate, they are the signal's own samples. A trajectory's curves are named by its model. The
    file is replaced atomically.
    """
    if not callable(signal):
        raise FimError(f"signal must be a Signal or a function of time, such as trajectory.state, not {signal!r:.60}.")
    times = _row_times(signal, rate, _end(signal, duration))
    values = _sample(signal, times)
    header = _header(_default_names(signal, values.shape[1]) if names is None else names, values.shape[1])
    with open_atomically(path) as file:
        file.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))  # Excel needs the mark to see UTF-8.
        rows = np.column_stack([times, values])
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            block = rows[start : start + _ROWS_AT_ONCE].tolist()
            file.write("".join(",".join(map(repr, row)) + "\n" for row in block).encode())
            _check_size(file.tell())


def _trajectory_of(signal: object) -> Trajectory | None:
    owner = getattr(signal, "__self__", None)
    return owner if isinstance(owner, Trajectory) else None


def _end(signal: object, duration: float | None) -> float:
    if duration is not None:
        return positive_number(duration, "duration")
    if trajectory := _trajectory_of(signal):
        return trajectory.duration
    if isinstance(signal, Signal):
        if signal.times[-1] > 0:
            return float(signal.times[-1])
    elif isinstance(signal, Curve):
        return float(signal.breaks[-1])
    raise FimError("This function of time has no end of its own. Pass duration=.")


def _row_times(signal: object, rate: float | None, end: float) -> np.ndarray:
    if rate is None:
        if not isinstance(signal, Signal):
            raise FimError("Only a Signal has samples of its own. Pass rate=, in rows per unit of time.")
        return np.concatenate([[0.0], signal.times[(signal.times > 0) & (signal.times < end)], [end]])
    rate = positive_number(rate, "rate")
    _check_size(end * rate * len("0.0,0.0\n"))
    return np.append(np.arange(max(1, math.ceil(end * rate - _SAME_TIME))) / rate, end)


def _check_size(size: float) -> None:
    if size > MAX_BYTES:
        raise FimError(f"The file would be over {MAX_BYTES // 2**20} MiB, too large to read back. Lower the rate.")


def _sample(signal: Callable[[Any], Any], times: np.ndarray) -> np.ndarray:
    if isinstance(signal, Curve) or _trajectory_of(signal):
        values = signal(times)
    else:
        values = [signal(time) for time in times.tolist()]  # A user's function may not take arrays.
    values = as_array(values, "What signal returns")
    values = values.reshape(len(times), values.size // len(times))
    if not values.size:
        raise FimError("The signal has no channels, so there is nothing to write.")
    if isinstance(signal, Signal):
        # A row at a sample's time, but for rounding, is that sample: a step at 3 * 0.1 belongs in the row of 0.3.
        nearest = np.searchsorted(signal.times, times).clip(max=len(signal.times) - 1)
        at_sample = np.isclose(signal.times[nearest], times, rtol=1e-12, atol=0)
        values[at_sample] = signal.values[nearest[at_sample]]
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        raise FimError(f"The signal is not finite at t = {times[~is_finite][0]:g}, so nothing was written.")
    return values


def _default_names(signal: Callable[[Any], Any], channels: int) -> Sequence[str]:
    if trajectory := _trajectory_of(signal):
        model = trajectory.model
        return {"state": model.state_names, "input": model.input_names, "output": model.output_names}[signal.__name__]
    return ["value"] if channels == 1 else [f"value{index + 1}" for index in range(channels)]


def _header(names: str | Sequence[str], channels: int) -> str:
    names = [" ".join(name.split()) for name in name_list(names)]
    if len(names) != channels:
        raise FimError(f"The signal has {channels} channels, but names has {len(names)}. Give one name for each.")
    if len({"time", *names}) <= len(names):
        raise FimError(f"names must differ from each other and from 'time', but they are {names}.")
    return ",".join(["time", *map(_as_text, names)]) + "\n"


def _as_text(name: str) -> str:
    if name.startswith(("=", "+", "-", "@")):
        name = "'" + name  # A spreadsheet would run it as a formula.
    return name if re.fullmatch(r"[\w.]+", name) else '"' + name.replace('"', '""') + '"'
