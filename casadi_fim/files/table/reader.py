"""Reading the wanted columns of a table."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.table.cells import NumberReader, is_number
from casadi_fim.files.table.decoding import numbered_lines, read_text
from casadi_fim.files.table.dialect import SPACES, split_row, uncommented
from casadi_fim.files.table.header import Header, find_header
from casadi_fim.files.table.problems import Unreadable, located

_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class Table:
    """Columns by the names asked for. NaN is a missing value; every other value is finite."""

    source: str
    columns: dict[str, np.ndarray]
    units: dict[str, str]  # As the file gives them, or empty. Nothing is converted.
    lines: np.ndarray  # Each row's line in the file.
    has_time_stamps: bool

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def at(self, row: int, message: str) -> str:
        """`message`, led by the file and the line of `row`."""
        return located(self.source, int(self.lines[row]), message)

    def complete(self, name: str) -> np.ndarray:
        """A column that may have no missing values."""
        missing = np.flatnonzero(np.isnan(self[name]))
        if missing.size:
            raise FimError(self.at(missing[0], f"column {name!r} has no value. Fill it in, or remove the line."))
        return self[name]


def read_table(
    path: FilePath,
    names: Sequence[str],
    *,
    optional: Sequence[str] = (),
    clock: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the columns `names`, and those of `optional` that are there. Other columns may hold anything.

    The column `clock` may hold time stamps. `decimal` states the decimal mark where the numbers do not show it.
    Rows with none of the wanted values are left out.
    """
    if decimal not in (None, ".", ","):
        raise FimError(f"decimal must be '.', ',' or None, not {decimal!r}.")
    for name in (*names, *optional):
        if not isinstance(name, str) or not name.strip():
            raise FimError(f"A column is chosen by its name in the header, such as 'time', not by {name!r}.")
    try:
        text = read_text(as_path(path), [*names, *optional])
        return _read_columns(str(path), text, find_header(text, names, optional), clock, decimal)
    except Unreadable as problem:
        raise FimError(located(str(path), problem.line, problem)) from None


def _read_columns(source: str, text: str, header: Header, clock: str | None, decimal: str | None) -> Table:
    places = {name: indices[0] for name, indices in header.matches.items()}
    numbers = NumberReader(decimal, header.delimiter)
    rows = _data_rows(source, text, header)
    blocks, line_blocks = [], []
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        lines = [line for line, _ in block]
        cells = {name: [row[index] for _, row in block] for name, index in places.items()}
        values = np.array([numbers.column(name, cells[name], lines, name == clock) for name in places])
        has_values = ~np.isnan(values).all(axis=0)
        blocks.append(values[:, has_values])
        line_blocks.append(np.array(lines)[has_values])
    if not any(map(len, line_blocks)):
        raise Unreadable("there are no rows of numbers below the column names.", header.line)
    numbers.check_decimal_mark()
    return Table(
        source,
        columns=dict(zip(places, np.concatenate(blocks, axis=1), strict=True)),
        units={name: header.unit(index) for name, index in places.items()},
        lines=np.concatenate(line_blocks),
        has_time_stamps=numbers.clock_kinds.get(clock or "", "number") != "number",
    )


def _data_rows(source: str, text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    first = header.data_line or 0
    unfinished_line = text.count("\n") + 1  # Blank if the file ends with a line end.
    lines = numbered_lines(text)
    doubtful_comments = []
    for number, line in lines:
        if number <= header.line:
            continue
        if uncommented(line) is not None:
            if _may_be_a_labelled_row(line, header):
                doubtful_comments.append(number)
            continue
        if number < first:
            continue
        row = split_row(number, line, header.delimiter, lines)
        if header.fits(row):
            if row != header.cells:  # A logger that appends repeats its header.
                yield number, row
        elif number == unfinished_line and number > first and len(row) < header.width:
            _notify(source, number, "the file ends in the middle of this row, which is left out.")
        elif "".join(row).strip():
            raise Unreadable(_wrong_width(row, header), number)
    if doubtful_comments:
        count = len(doubtful_comments)
        _notify(source, doubtful_comments[0], f"a row that begins with a comment mark is left out ({count} in all).")


def _may_be_a_labelled_row(line: str, header: Header) -> bool:
    """In a first column of labels, `#3` need not be meant as a comment."""
    row = line.split(None if header.delimiter == SPACES else header.delimiter)
    places = [indices[0] for indices in header.matches.values()]
    return 0 not in places and header.fits(row) and any(is_number(row[index]) for index in places)


def _wrong_width(row: Sequence[str], header: Header) -> str:
    if len(row) < header.width:
        remedy = "Write NaN for a missing value, or start the line with # to skip it."
    elif header.delimiter == ",":
        remedy = "If numbers or text contain commas, quote them or separate the columns with semicolons."
    else:
        remedy = "Name every column, and quote text that contains the delimiter."
    return f"line {header.line} names {header.width} columns, but this row has {len(row)}. {remedy}"


def _notify(source: str, line: int, message: str) -> None:
    warnings.warn(located(source, line, message), FimWarning, stacklevel=2)
