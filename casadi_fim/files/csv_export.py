"""Writing signals, trajectories and recordings as CSV."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.atomic import open_atomically
from casadi_fim.files.paths import FilePath
from casadi_fim.files.table.decoding import MAX_BYTES
from casadi_fim.files.timeseries.description import Description, deviation_column, limit_column, numbered
from casadi_fim.files.timeseries.rows import Sampled, row_times, sampled_rows, trajectory_of, values_at
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.curves.time_function import curve_labels
from casadi_fim.numerics.values.arrays import Array, positive_number

_ROWS_AT_ONCE = 10_000
_ROWS_FOR_SIZE = 200  # They show how large the file would be, before the work is done.


def write_csv(
    path: FilePath,
    signal: Callable[[Any], Any] | Trajectory | Recording,
    *,
    rate: float | None = None,
    names: str | Sequence[str] | None = None,
    duration: float | None = None,
) -> None:
    """Write any function of time, a trajectory or a recording, with the header `time,<names>` and every digit.

    Rows come `rate` times per unit of time from t = 0, and the last is at `duration`, by default the signal's end.
    With no rate, they are the signal's own samples. A jump adds a row just before it, so steps stay steps.
    A trajectory's columns are its states and inputs, or its outputs if it has neither. A recording's are its inputs and
    outputs, and `read_recording` gives it back whole. The file is replaced atomically.
    """
    if isinstance(signal, Recording):
        if rate is not None or duration is not None:
            raise FimError("A Recording has a row for each of its samples, so takes no rate= or duration=.")
        _write_recording(path, signal, names)
    elif callable(signal) or isinstance(signal, Trajectory):
        end = _end(signal, duration)
        grid = row_times(signal, rate, end)
        if len(grid) > _ROWS_AT_ONCE:
            some = grid[:: len(grid) // _ROWS_FOR_SIZE]
            _check_size(len(_lines(np.column_stack([some, values_at(signal, some)]))) * len(grid) / len(some))
        times, values = sampled_rows(signal, rate, end)
        _write(path, "", _checked_names(names, _default_names(signal, values.shape[1])), times, values)
    else:
        raise FimError(
            "signal must be a Signal or a function of time, such as trajectory.state, a Trajectory or a Recording, "
            f"not {signal!r:.60}."
        )


def _end(signal: object, duration: float | None) -> float:
    if duration is not None:
        return positive_number(duration, "duration")
    if trajectory := trajectory_of(signal):
        return trajectory.duration
    if isinstance(signal, Signal):
        if signal.times[-1] > 0:
            return float(signal.times[-1])
    elif isinstance(signal, Curve):
        return float(signal.breaks[-1])
    raise FimError("This function of time has no end of its own. Pass duration=.")


def _default_names(signal: Sampled, channels: int) -> Sequence[str]:
    if isinstance(signal, Trajectory):
        return [*signal.model.state_names, *signal.model.input_names] or signal.model.output_names
    if trajectory := trajectory_of(signal):
        model = trajectory.model
        return {"state": model.state_names, "input": model.input_names, "output": model.output_names}[signal.__name__]
    labels = curve_labels(signal) if isinstance(signal, Curve) else None
    return labels.names if labels and labels.source == "dict" else numbered("value", channels)


def _write_recording(path: FilePath, recording: Recording, names: str | Sequence[str] | None) -> None:
    experiment, times, curve = recording.experiment, recording.times, recording.experiment.input
    measured = np.asarray(recording.measurements)
    labels = curve and curve_labels(curve)
    own_inputs = inputs = list(labels.names if labels else numbered("input", curve.channels if curve else 0))
    outputs = recording.output_names or numbered("output", measured.shape[1])
    if set(inputs) & set(outputs):  # An output may be an input as it was measured.
        inputs = [f"{name} input" if name in outputs else name for name in inputs]
    columns = _checked_names(names, [*inputs, *outputs])
    inputs, outputs = columns[: len(inputs)], columns[len(inputs) :]
    blocks, interpolation = [measured], None
    if isinstance(curve, Signal) and np.array_equal(curve.times, times) and inputs and inputs == own_inputs:
        interpolation = curve.interpolation  # The rows hold the whole input, so the first line need not.
    if curve is not None:
        blocks.insert(0, curve.values if interpolation and isinstance(curve, Signal) else curve.at(times))
    for extra, column_for in ((recording.deviations, deviation_column), (recording.detection_limit, limit_column)):
        if extra is not None:
            blocks.append(extra)
            columns = [*columns, *map(column_for, outputs)]
    rest = (experiment.with_input(None) if interpolation else experiment).with_sample_times(None)
    description = Description(rest, inputs, outputs, interpolation)
    _write(path, description.line(), _checked_names(None, columns), times, np.hstack(blocks))


def _checked_names(given: str | Sequence[str] | None, defaults: Sequence[str]) -> list[str]:
    chosen = defaults if given is None else given
    listed = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise FimError(f"names must be a column's name or a list of names, not {given!r}.")
    names = [" ".join(name.split()) for name in listed]
    if len(names) != len(defaults):
        raise FimError(
            f"There are {len(defaults)} channels ({', '.join(defaults)}), but names has {len(names)}. "
            "Give one name for each."
        )
    if len({"time", *names}) <= len(names):
        raise FimError(f"names must differ from each other and from 'time', but they are {names}.")
    return names


def _write(path: FilePath, first_line: str, names: Sequence[str], times: Array, values: Array) -> None:
    header = first_line + ",".join(["time", *map(_as_text, names)]) + "\n"
    rows = np.column_stack([times, values])
    with open_atomically(path) as file:
        file.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))  # Excel needs the mark to see UTF-8.
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            file.write(_lines(rows[start : start + _ROWS_AT_ONCE]))
            _check_size(file.tell())


def _lines(rows: Array) -> bytes:
    return "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist()).replace("nan", "NaN").encode()


def _check_size(size: float) -> None:
    if size > MAX_BYTES:
        raise FimError(f"The file would be over {MAX_BYTES // 2**20} MiB, too large to read back. Lower the rate.")


def _as_text(name: str) -> str:
    if name.startswith(("=", "+", "-", "@")):
        name = "'" + name  # A spreadsheet would run it as a formula.
    return name if re.fullmatch(r"[\w.]+", name) else '"' + name.replace('"', '""') + '"'
