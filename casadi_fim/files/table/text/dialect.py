"""Splitting lines into cells."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from casadi_fim.files.table.problems import Unreadable

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)

_COMMENT = re.compile(r'\s*"?(?!#N/A|#[A-Z/0]+[!?])(?:#+|%+|//)')  # A spreadsheet's #N/A or #DIV/0! is a cell.
_MAX_LINES_IN_A_CELL = 50

Lines = Sequence[tuple[int, str]]  # With their numbers.


def uncommented(line: str) -> str | None:
    """The text after a comment mark, or None if the line is no comment."""
    mark = _COMMENT.match(line)
    if mark is None:
        return None
    return ('"' if '"' in mark[0] else "") + line[mark.end() :].lstrip(" ")


def split_row(number: int, line: str, delimiter: str, following: Iterator[tuple[int, str]]) -> list[str]:
    """The cells of the row that begins with `line`. A quoted cell with line breaks consumes `following` lines."""
    if '"' not in line:
        return _split_plain(line, delimiter)
    cells = _split_quoted(number, line, delimiter)
    if not cells[-1].endswith("\n"):
        return cells
    for _, more in itertools.islice(following, _MAX_LINES_IN_A_CELL):
        line += "\n" + more
        cells = _split_quoted(number, line, delimiter)
        if cells[-1].endswith("\n"):
            continue
        if any(_holds_a_row(cell, delimiter, len(cells)) for cell in cells):
            break
        return cells
    raise Unreadable("a quotation mark is opened and not closed. Close it or remove it.", number)


def _split_plain(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == SPACES else line.split(delimiter)


def _split_quoted(number: int, line: str, delimiter: str) -> list[str]:
    """The last cell ends with a newline if its quotation is still open."""
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise Unreadable(f"the line cannot be split into cells ({error}). Check its quotes.", number) from error


def _holds_a_row(cell: str, delimiter: str, width: int) -> bool:
    """Two stray quotation marks, such as ditto marks, must not swallow the rows between them."""
    return "\n" in cell and cell.count(delimiter) >= width - 1 and any(map(str.isdigit, cell))


def join_units(words: Sequence[str]) -> list[str]:
    """Between spaces, `time (s)` is one name."""
    cells: list[str] = []
    for word in words:
        if cells and word.startswith(("(", "[")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells
