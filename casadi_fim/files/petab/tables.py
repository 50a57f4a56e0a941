"""PEtab's tab-separated tables, as rows of text."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from casadi_fim.errors import FimError
from casadi_fim.files.table.decoding import as_text, read_limited
from casadi_fim.files.table.names import fold
from casadi_fim.files.table.problems import Unreadable

Override = float | str  # A number, or the id of a parameter.

_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)
_EMPTY = ("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A")
# Tables may have columns of their own, so one of these in another spelling would be passed over in silence.
_OPTIONAL = (
    *("preequilibrationConditionId", "observableTransformation", "noiseDistribution", "parameterScale"),
    *("objectivePriorType", "objectivePriorParameters", "nominalValue"),
)


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]

    def error(self, message: str) -> FimError:
        return FimError(f"{self.place}: {message}")

    def text(self, column: str) -> str:
        """Empty where the cell is, or the whole column is missing."""
        cell = self.cells.get(column, "")
        return "" if cell in _EMPTY else cell

    def id(self, column: str) -> str:
        if not _ID.fullmatch(cell := self.cells.get(column, "")):
            raise self.error(f"{column} must be an id of letters, digits and underscores, but is {cell!r:.60}.")
        return cell

    def choice(self, column: str, options: Sequence[str]) -> str:
        """The first option is the default."""
        if (cell := self.text(column) or options[0]) not in options:
            raise self.error(f"{column} must be one of {', '.join(options)}, but is {cell!r:.60}.")
        return cell

    def number(self, column: str) -> float:
        if not _NUMBER.fullmatch(cell := self.cells.get(column, "")):
            raise self.error(f"{column} must be a number, such as 1.5e-3, but is {cell!r:.60}.")
        return float(cell)

    def overrides(self, column: str) -> tuple[Override, ...]:
        """Finite numbers and ids, between semicolons."""
        parts = [part.strip() for part in self.text(column).split(";")] if self.text(column) else []
        for part in parts:
            if not (math.isfinite(float(part)) if _NUMBER.fullmatch(part) else _ID.fullmatch(part)):
                raise self.error(f"{column} must hold finite numbers or parameter ids, but holds {part!r:.60}.")
        return tuple(float(part) if _NUMBER.fullmatch(part) else part for part in parts)


def text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return as_text(read_limited(file), ())
    except OSError as error:
        raise FimError(f"{path} cannot be read ({error.strerror}). Check the path.") from None
    except Unreadable as error:
        raise FimError(f"{path}: {error}") from None


def read_rows(paths: Sequence[Path], required: Sequence[str]) -> list[Row]:
    return [row for path in paths for row in _rows(path, required)]


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.id(column), row)) is not row:
            raise row.error(f"{row.id(column)} is already defined at {first.place}.")
    return found


def _rows(path: Path, required: Sequence[str]) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text_of(path)), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader if "".join(line).strip()]
    except csv.Error as error:
        raise FimError(f"{path}, line {reader.line_num}: its quotation marks do not pair up ({error}).") from None
    header = lines[0][1] if lines else []
    folded = set(map(fold, header))
    wanted = [*required, *(column for column in _OPTIONAL if fold(column) in folded)]
    if missing := [column for column in wanted if column not in header]:
        raise FimError(
            f"{path}: the column {missing[0]} is missing. The first line must name the columns, with tabs between "
            f"them and in PEtab's spelling, but it has {header!s:.200}."
        )
    if repeated := [column for column in header if column and header.count(column) > 1]:
        raise FimError(f"{path}: the column {repeated[0]} stands twice.")
    for number, cells in lines[1:]:
        named = {column: cell for column, cell in zip(header, cells, strict=False) if column}
        row = Row(f"{path}, line {number}", named)
        if any(cell for index, cell in enumerate(cells) if index >= len(header) or not header[index]):
            raise row.error("a cell stands in a column that has no name.")
        yield row
