"""Reading a measured run from a text table."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment import Experiment
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.paths import FilePath
from casadi_fim.files.signals import signal_from_columns
from casadi_fim.files.table import Table, read_table
from casadi_fim.files.timeline import TimeZero, experiment_times

Columns = Mapping[str, str | None] | Sequence[str | None] | None


def read_recording(
    path: FilePath,
    model: Model,
    *,
    initial_state: Any,
    time: str = "time",
    inputs: Columns = None,
    outputs: Columns = None,
    input: Any = None,
    interpolation: str = "hold",
    time_zero: TimeZero = None,
    decimal: str | None = None,
) -> Recording:
    """Read a run of `model` from a CSV file or another text table.

    `inputs` and `outputs` map the model's names to the file's columns, or list the columns in the model's order; a
    name that is left out is its own column's. An output mapped to None was not measured. `interpolation` joins the
    input's samples. If the file has no input, pass a signal, a callable or a constant as `input`.

    `time_zero` is the clock's reading at `initial_state`, or "first" for the first row; earlier samples are left
    out. `decimal` states the decimal mark where the numbers do not show it.
    """
    require_model(model)
    input_columns = _input_columns(model, inputs, input)
    output_columns = _columns("outputs", outputs, model.output_names)
    measured = [column for column in output_columns if column is not None]
    table = read_table(path, [time, *input_columns, *measured], clock=time, decimal=decimal)
    times = experiment_times(table, time, time_zero)
    if times[-1] <= 0:
        raise FimError(table.at(-1, "no sample comes after t = 0. Check the time column and time_zero."))
    if input_columns:
        input = signal_from_columns(table, times, input_columns, interpolation)
        _notice_unknown_start(table, times)
    started = times >= 0
    experiment = Experiment(
        initial_state=initial_state, duration=float(times[-1]), input=input, sample_times=times[started]
    )
    return Recording(experiment, _measurements(table, output_columns, started))


def _input_columns(model: Model, inputs: Columns, ready_input: object) -> list[str]:
    if ready_input is not None:
        if inputs is not None or isinstance(ready_input, str | Mapping):
            raise FimError("Pass either inputs=, which names columns, or input=, a signal, callable or constant.")
        return []
    columns = _columns("inputs", inputs, model.input_names)
    if None in columns:
        raise FimError("Every input needs a column. If the file lacks some, pass them all as input= instead.")
    return [column for column in columns if column is not None]


def _columns(argument: str, chosen: Columns, names: Sequence[str]) -> list[str | None]:
    """The column of each of the model's `names`."""
    if chosen is None or isinstance(chosen, Mapping):
        chosen = chosen or {}
        if unknown := [name for name in chosen if name not in names]:
            raise FimError(
                f"{argument} names {unknown}, but the model's {argument} are {list(names)}. "
                "Write {name in the model: column in the file}."
            )
        return [chosen.get(name, name) for name in names]
    listed = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(listed, Sequence) or len(listed) != len(names):
        raise FimError(f"{argument} must be a dict, or list one column for each of {list(names)}, not {chosen!r}.")
    return list(listed)


def _notice_unknown_start(table: Table, times: np.ndarray) -> None:
    """One sampling interval is too short to mention."""
    if times[0] > 1.5 * np.diff(times).max(initial=0):
        message = f"the input is not recorded before t = {times[0]:g}, so its first value is used from t = 0."
        warnings.warn(table.at(0, message), FimWarning, stacklevel=3)


def _measurements(table: Table, columns: Sequence[str | None], started: np.ndarray) -> np.ndarray:
    unmeasured = np.full(len(started), np.nan)
    values = np.column_stack([unmeasured if column is None else table[column] for column in columns])[started]
    is_empty = np.isnan(values).all(axis=0)
    if is_empty.all():
        raise FimError(f"{table.source}: no output has a value from t = 0 on. Check outputs= and time_zero.")
    for column in np.array(columns, dtype=object)[is_empty]:
        if column is not None:
            warnings.warn(f"{table.source}: column {column!r} has no values.", FimWarning, stacklevel=3)
    return values
