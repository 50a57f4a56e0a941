"""Finding the line of column names, and with it the delimiter."""

import bisect
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from casadi_fim.files.table.cells import is_missing, is_number
from casadi_fim.files.table.decoding import numbered_lines
from casadi_fim.files.table.dialect import DELIMITERS, SPACES, split_row, uncommented
from casadi_fim.files.table.names import match_names, split_unit
from casadi_fim.files.table.problems import Unreadable, quoted

MAX_LINES_ABOVE = 1000
_MAX_UNIT_ROWS = 3
_MAX_LINE_LENGTH = 2**20
_LABEL = re.compile(r"\s*[^\W\d]+: +(?=\S)")  # Such as "Data:" or "Columns:", before the names.

Lines = Sequence[tuple[int, str]]


@dataclass
class Header:
    """A line read as column names, with the rows that follow it up to the first of data."""

    line: int
    delimiter: str
    cells: list[str]
    matches: dict[str, list[int]]
    is_comment: bool
    unit_row: list[str] | None = None
    data_line: int | None = None
    data_fits: bool = False

    @cached_property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell.strip()), default=0)

    def fits(self, row: Sequence[str]) -> bool:
        return len(row) == len(self.cells) or (len(row) >= self.width and not "".join(row[self.width :]).strip())

    def unit(self, index: int) -> str:
        below = self.unit_row[index].strip(" ()[]") if self.unit_row and self.fits(self.unit_row) else ""
        return split_unit(self.cells[index])[1] or below


def find_header(text: str, names: Sequence[str], optional: Sequence[str]) -> Header:
    """The first line that holds all `names` and stands over data, with one column for each name."""
    lines = list(itertools.islice(numbered_lines(text), MAX_LINES_ABOVE))
    if not lines:
        raise Unreadable("the file is empty.")
    rows = [(number, line) for number, line in lines if uncommented(line) is None]
    best = None
    for number, line in lines:
        if best and _is_complete(best, names) and number == best.data_line:
            break
        below = rows[bisect.bisect(rows, number, key=lambda row: row[0]) :]
        for header in _readings(number, line, below, [*names, *optional]):
            if best is None or _merit(header, names) > _merit(best, names):
                best = header
    if best is None:
        raise Unreadable(f"found no line of column names. Put one above the data, with {_listed(names)}.")
    _check(best, names)
    return best


def _is_complete(header: Header, names: Sequence[str]) -> bool:
    return header.data_fits and all(name in header.matches for name in names)


def _merit(header: Header, names: Sequence[str]) -> tuple[int, ...]:
    """Among readings that lack names, the best is the one that the error should describe."""
    found = sum(name in header.matches for name in names)
    nearness = header.line if found == len(names) else -header.line  # A title may repeat the names.
    is_plain = not header.is_comment
    return _is_complete(header, names), found, header.data_fits, header.width > 1, is_plain, nearness


def _readings(number: int, line: str, below: Lines, names: Sequence[str]) -> Iterator[Header]:
    """The ways in which a line could be the header."""
    if len(line) > _MAX_LINE_LENGTH:
        raise Unreadable(f"the line is over the limit of {_MAX_LINE_LENGTH} characters. Is this a table?", number)
    comment = uncommented(line)
    texts = [line] if comment is None else [comment, line]  # A first column may itself be called # or %.
    if label := _LABEL.match(texts[0]):
        texts.append(texts[0][label.end() :])
    for text, delimiter in itertools.product(texts, DELIMITERS):
        if delimiter != SPACES and delimiter not in text and '"' not in text:
            continue
        following = iter(below)
        try:
            cells = split_row(number, text, delimiter, following)
        except Unreadable:
            continue
        cells = _join_units(cells) if delimiter == SPACES else cells
        header = Header(number, delimiter, cells, match_names(names, cells), comment is not None)
        if header.matches or not (_starts_like_a_number(text) or any(map(is_number, cells))):
            _look_below(header, following)
            yield header


def _join_units(words: Sequence[str]) -> list[str]:
    """Between spaces, `time (s)` is one name."""
    cells: list[str] = []
    for word in words:
        if cells and word.startswith(("(", "[")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _look_below(header: Header, following: Iterator[tuple[int, str]]) -> None:
    unit_rows_left = 0 if header.is_comment else _MAX_UNIT_ROWS
    for number, line in following:
        try:
            row = split_row(number, line, header.delimiter, following)
        except Unreadable:
            header.data_line = number
            return
        if not "".join(row).strip():
            continue
        wanted = [row[indices[0]] for indices in header.matches.values() if indices[0] < len(row)] or row
        if not (unit_rows_left and _are_units(wanted)):
            header.data_line, header.data_fits = number, header.fits(row) and not _are_units(wanted)
            return
        unit_rows_left -= 1
        header.unit_row = header.unit_row or row


def _are_units(cells: Sequence[str]) -> bool:
    """Words or rules only, though `1` and `1/s` are units too beside a word."""
    numeric = [cell.strip() for cell in cells if _starts_like_a_number(cell)]
    has_word = any(not _starts_like_a_number(cell) and not is_missing(cell) for cell in cells)
    return not numeric or (has_word and all(cell == "1" or cell.startswith("1/") for cell in numeric))


def _starts_like_a_number(cell: str) -> bool:
    return cell.strip().lstrip("+-\u2212.")[:1].isdigit()


def _check(header: Header, names: Sequence[str]) -> None:
    if absent := [name for name in names if name not in header.matches]:
        found = _listed([cell for cell in header.cells if cell.strip()])
        raise Unreadable(
            f"no column is named {_listed(absent)}. The columns found are {found}. Name the columns to read, or "
            "rename them in the file.",
            header.line,
        )
    owners: dict[int, str] = {}
    for name, indices in header.matches.items():
        if len(indices) > 1:
            places = " and ".join(f"{index + 1} ({quoted(header.cells[index])})" for index in indices[:5])
            raise Unreadable(f"{name!r} could be columns {places}. Give them different names.", header.line)
        if owners.setdefault(indices[0], name) != name:
            cause = f"column {quoted(header.cells[indices[0]])} could be {owners[indices[0]]!r} or {name!r}"
            raise Unreadable(f"{cause}. Give each a column with its exact name.", header.line)
    if header.data_line is None:
        raise Unreadable("there are no rows of numbers below the column names.", header.line)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:100])) + (", ..." if len(names) > 100 else "")
