"""The columns that were read, and the joining of columns that have clocks of their own."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Origin:
    """Where a table came from, in the words of a message."""

    name: str
    row_word: str = "line"

    def at(self, line: int | None, message: object) -> str:
        return f"{self.name}: {message}" if line is None else f"{self.name}, {self.row_word} {line}: {message}"


@dataclass(frozen=True)
class Table:
    """Columns by the keys asked for. NaN is a missing value; every other value is finite."""

    origin: Origin
    columns: dict[Any, Array]
    units: dict[Any, str]  # As the file gives them, or empty. Nothing is converted.
    lines: Indices  # Each row's line in the file.
    has_time_stamps: bool = False
    is_merged: bool = False  # From several clocks, so that an empty cell is no gap.

    @property
    def source(self) -> str:
        return self.origin.name

    def __getitem__(self, key: Hashable) -> Array:
        return self.columns[key]

    def at(self, row: int | np.integer, message: str) -> str:
        """`message`, led by the file and the line of `row`."""
        return self.origin.at(int(self.lines[row]), message)

    def complete(self, key: Hashable) -> Array:
        """A column that may have no missing values."""
        missing = np.flatnonzero(np.isnan(self[key]))
        if missing.size:
            raise FimError(self.at(missing[0], f"column {key!r} has no value. Fill it in, or remove the line."))
        return self[key]

    def take(self, rows: Indices | Mask | slice) -> "Table":
        columns = {key: column[rows] for key, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])


def merged(tables: Sequence[Table], clock: Hashable) -> Table:
    """One table with the rows of all, in order of time. Rows of different tables at one time become one row."""
    first, clocks = tables[0], [table.complete(clock) for table in tables]
    units = {key: unit for table in tables for key, unit in table.units.items()}
    if len({table.units.get(clock, "") for table in tables}) > 1:
        raise FimError(f"{first.source}: the time columns have different units. Read their columns one at a time.")
    if all(np.array_equal(times, clocks[0]) for times in clocks):
        return replace(first, columns={key: table[key] for table in tables for key in table.columns}, units=units)
    for table, times in zip(tables, clocks, strict=True):
        if (backward := np.flatnonzero(np.diff(times) < 0)).size:
            raise FimError(table.at(backward[0] + 1, "time goes back, so these rows cannot be joined with the others."))
    # Complex numbers sort by their real part first: here the time, then the count of its repeats so far.
    slots = [times + 1j * (np.arange(len(times)) - np.searchsorted(times, times)) for times in clocks]
    all_slots = np.unique(np.concatenate(slots))
    columns, lines = {}, np.zeros(len(all_slots), dtype=np.intp)
    for table, own in zip(tables, slots, strict=True):
        rows = np.searchsorted(all_slots, own)
        lines[rows] = table.lines
        for key, values in table.columns.items():
            columns[key] = np.full(len(all_slots), np.nan)
            columns[key][rows] = values
    return replace(first, columns=columns | {clock: all_slots.real}, units=units, lines=lines, is_merged=True)
