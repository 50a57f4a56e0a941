"""From cells to numbers."""

import math
import re
from collections.abc import Sequence

import numpy as np

from casadi_fim.files.table.problems import Unreadable, quoted
from casadi_fim.files.table.request import Key
from casadi_fim.numerics.values.arrays import Array

_MISSING = {"", "nan", "-nan", "+nan", "-nan(ind)", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "missing"}
_MISSING |= {"-", "--", "---", "\u2013", "\u2014", "?", ".", "nat"}

_GAP = "[ '\u00a0\u2009\u202f\u2019]"
_OTHER = {".": ",", ",": "."}
_PLAIN = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:{_GAP}|[{other}])\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in _OTHER.items()
}
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\- \n{mark}]") for mark in _OTHER}
_TRUTH = {"true": 1.0, "false": 0.0}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in (_PLAIN, *_GROUPED.values()))


def starts_like_a_number(cell: str) -> bool:
    return cell.strip().lstrip("+-\u2212.,<>")[:1].isdigit()


def _tidy(cell: str) -> str:
    return cell.strip().replace("\u2212", "-")


class NumberReader:
    """Converts a file's cells, and makes sure that they agree on a decimal mark which cannot be mistaken."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self._stated = decimal
        self._point_is_usual = delimiter not in ";\t"  # Spreadsheets in decimal-comma locales write those two.
        self._first_use: dict[str, tuple[int, str]] = {}
        self._settled = decimal

    def column(self, name: Key, cells: Sequence[str], lines: Sequence[int]) -> Array:
        """A run of a column's cells."""
        values = self._all_plain(cells)
        if values is not None:
            return values
        return np.array([self._cell(name, cell, line) for cell, line in zip(cells, lines, strict=True)])

    def check_decimal_mark(self) -> None:
        if self._settled is None and self._first_use:
            [(mark, (line, cell))] = self._first_use.items()
            raise Unreadable(
                f"{quoted(cell)} may be {cell.replace(mark, '.')} or {cell.replace(mark, '')}, and no other number "
                "shows which. Pass decimal='.' or decimal=','.",
                line,
            )

    def _all_plain(self, cells: Sequence[str]) -> Array | None:
        """The fast path, for bare numbers whose decimal mark needs no more thought."""
        text = "\n".join(cells)
        if _NOT_PLAIN[self._settled or "."].search(text) or (self._settled is None and "." in text):
            return None
        try:
            values = np.array([cell or "nan" for cell in text.replace(",", ".").split("\n")], dtype=float)
        except ValueError:
            return None
        return values if len(values) == len(cells) and not np.isinf(values).any() else None

    def _cell(self, name: Key, cell: str, line: int) -> float:
        if is_missing(cell):
            return math.nan
        value = self._number(_tidy(cell), line)
        if value is None:
            value = _TRUTH.get(cell.strip().lower())
        if value is None or not math.isfinite(value):
            stated = f" with decimal={self._stated!r}" if self._stated else ""
            raise Unreadable(
                f"{quoted(cell)} in column {name!r} is not a finite number{stated}. Empty the cell, or start the line "
                "with # to skip it.",
                line,
            )
        return value

    def _number(self, cell: str, line: int) -> float | None:
        if _PLAIN.fullmatch(cell) and not (self._stated and _OTHER[self._stated] in cell):
            for mark in _OTHER:
                if mark in cell:
                    self._note_mark(mark, cell, line)
            return float(cell.replace(",", ".").lower().replace("d", "e"))
        for mark in self._stated or _OTHER:
            # Unless the mark is stated, the other one is for thousands only in a cell that shows both.
            if _GROUPED[mark].fullmatch(cell) and (self._stated or mark in cell or _OTHER[mark] not in cell):
                if mark in cell:
                    self._note_mark(mark, cell, line)
                return float(re.sub(rf"{_GAP}|[{_OTHER[mark]}]", "", cell).replace(",", "."))
        return None

    def _note_mark(self, mark: str, cell: str, line: int) -> None:
        if mark == self._settled:
            return
        if _OTHER[mark] in self._first_use:
            other_line, other_cell = self._first_use[_OTHER[mark]]
            raise Unreadable(
                f"{quoted(cell)} has another decimal mark than {quoted(other_cell)} on line {other_line}. Use one "
                "mark, or pass decimal='.' or decimal=',' if the other separates thousands.",
                line,
            )
        self._first_use.setdefault(mark, (line, cell))
        if (mark == "." and self._point_is_usual) or not _MAYBE_THOUSANDS.fullmatch(cell):
            self._settled = mark
