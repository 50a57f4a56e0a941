"""Which column stands for each of a model's inputs and outputs."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.table import Key
from casadi_fim.files.timeseries.description import Description, deviation_column, limit_column, numbered
from casadi_fim.files.timeseries.reading import Column, Selection, as_column, is_selection

Columns = Mapping[str, Column | None] | Sequence[Column | None] | Column | None
# A number, or a column's name: for all the outputs, for each in order, or by name.
NumbersOrColumns = Mapping[str, float | str | None] | Sequence[float | str | None] | float | str | None


@dataclass(frozen=True)
class Measured:
    """For each output: a column, or nothing. A deviation or a limit may also be one number for every row."""

    values: Sequence[Key | Selection | None]
    deviations: Sequence[str | float | None]
    limits: Sequence[str | float | None]
    optional: Sequence[str]  # Those of the columns that the table need not have.

    @property
    def required(self) -> list[Key | Selection]:
        extras = [entry for entry in (*self.deviations, *self.limits) if isinstance(entry, str)]
        return [key for key in (*self.values, *extras) if key is not None and key not in self.optional]


def input_columns(model: Model, inputs: Columns, written: Description | None) -> list[Key | Selection]:
    if inputs is None and written:
        inputs = _written("input", written.inputs, model.input_names)
    columns = _columns("inputs", inputs, model.input_names)
    if None in columns:
        raise FimError("Every input needs a column. If the file lacks some, pass them all as input= instead.")
    return [column for column in columns if column is not None]


def measured_columns(
    model: Model, outputs: Columns, deviations: NumbersOrColumns, limits: NumbersOrColumns, written: Description | None
) -> Measured:
    names = model.output_names
    if outputs is None and written:
        outputs = _written("output", written.outputs, names)
    values = _columns("outputs", outputs, names)
    if all(column is None for column in values):
        raise FimError("Every output is mapped to None, so there is nothing to read. Check outputs=.")
    optional: list[str] = []

    def sources(argument: str, given: NumbersOrColumns, column_for: Callable[[str], str]) -> Sequence[Any]:
        if given is not None or not written:
            return _numbers_or_columns(argument, given, names)
        columns = [column_for(column) if isinstance(column, str) else None for column in values]
        optional.extend(filter(None, columns))
        return columns

    extras = sources("deviations", deviations, deviation_column), sources("detection_limit", limits, limit_column)
    return Measured(values, *extras, optional)


def _columns(argument: str, chosen: Columns, names: Sequence[str]) -> list[Key | Selection | None]:
    """The column of each of the model's `names`. One that is not mentioned has a column of its own name."""
    is_one = isinstance(chosen, str | numbers.Integral) or is_selection(chosen)
    entries = _for_each(argument, [chosen] if is_one else chosen, names, names)
    return [None if entry is None else as_column(entry) for entry in entries]


def _numbers_or_columns(argument: str, chosen: NumbersOrColumns, names: Sequence[str]) -> list[float | str | None]:
    is_one = isinstance(chosen, str | numbers.Real)
    entries = _for_each(argument, [chosen] * len(names) if is_one else chosen, names, [None] * len(names))
    if not all(isinstance(entry, str | numbers.Real | None) for entry in entries):
        raise FimError(f"{argument} takes a number or a column's name for each output, not {chosen!r:.80}.")
    return [float(entry) if isinstance(entry, numbers.Real) else entry for entry in entries]


def _for_each(argument: str, chosen: Any, names: Sequence[str], defaults: Sequence[object]) -> list[Any]:
    if chosen is None or isinstance(chosen, Mapping):
        by_name = {str(name): entry for name, entry in (chosen or {}).items()}
        if unknown := [name for name in by_name if name not in names]:
            kind = "inputs" if argument == "inputs" else "outputs"
            raise FimError(
                f"{argument} names {unknown}, but the model's {kind} are {list(names)}. "
                "Write {name in the model: column in the file}."
            )
        return [by_name.get(name, default) for name, default in zip(names, defaults, strict=True)]
    if not (isinstance(chosen, Sequence) or np.ndim(chosen) == 1) or len(chosen) != len(names):
        raise FimError(f"{argument} must be a dict, or list one column for each of {list(names)}, not {chosen!r:.80}.")
    return list(chosen)


def _written(kind: str, columns: Sequence[str], names: Sequence[str]) -> Columns:
    """In a file of `write_csv`, channels that had no names are in the model's order, and others may be left out."""
    if set(columns) <= set(names):
        return dict.fromkeys(set(names) - set(columns)) if kind == "output" else None
    return columns if list(columns) == numbered(kind, len(names)) else None
