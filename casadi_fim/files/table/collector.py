"""Gathering a source's cells, a block of rows at a time, into a table."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from casadi_fim.files.table.cells import NumberReader, is_missing, is_number
from casadi_fim.files.table.problems import Unreadable, listed, quoted
from casadi_fim.files.table.request import Key, Request, under
from casadi_fim.files.table.stamps import looks_like_a_stamp, stamp_seconds
from casadi_fim.files.table.table import Origin, Table
from casadi_fim.numerics.values.arrays import Array, Mask

Cells = list[str] | Array

_UNDER_LIMIT = re.compile(r"\s*(?:<=? ?(?=[\d.,])|(?:BLQ|BQL|BLOQ|BLD|BDL|< ?L?LO[QD])\s*$)", re.IGNORECASE)


class Sampling(NamedTuple):
    """The times of evenly spaced rows, in seconds, as a file's header states them."""

    start: float
    interval: float


class Collector:
    def __init__(self, origin: Origin, request: Request, delimiter: str = ",") -> None:
        self._origin, self._request = origin, request
        self._numbers = NumberReader(request.decimal, delimiter)
        self._blocks: dict[Hashable, list[Array]] = {}
        self._lines: list[int] = []
        self._labels_seen: dict[Key, dict[str, None]] = {key: {} for key in request.where}
        self._stamps: list[str] = []  # They wait for the whole column, which may show whether day or month is first.
        self._has_stamps: bool | None = None

    def add(self, columns: Mapping[Key, Cells], lines: Sequence[int]) -> None:
        request, columns = self._request, dict(columns)
        if request.where:
            kept = np.all([self._is_wanted(key, columns[key]) for key in request.where], axis=0)
            lines = list(itertools.compress(lines, kept))
            columns = {key: _kept(cells, kept) for key, cells in columns.items()}
        self._lines += lines
        for key, cells in columns.items():
            if key == request.clock and request.date is not None:
                cells = _with_dates(columns[request.date], cells)
            if key in request.censored:
                cells, marks = _without_limit_marks(cells)
                self._blocks.setdefault(under(key), []).append(marks)
            if key in request.names or key in request.optional:
                self._blocks.setdefault(key, []).append(self._values(key, cells, lines))

    def table(self, units: Mapping[Key, str], line: int | None, sampling: Sampling | None = None) -> Table:
        """`line` is the header's. `sampling` times the rows if the clock counts them, is empty or is absent."""
        request, lines, units = self._request, np.array(self._lines, dtype=np.intp), dict(units)
        if not lines.size and any(self._labels_seen.values()):
            found = "; ".join(f"{key!r} holds {listed(list(seen))}" for key, seen in self._labels_seen.items())
            raise Unreadable(f"no row has {dict(request.where)}. Column {found}.")
        columns = {key: np.concatenate(blocks) for key, blocks in self._blocks.items()}
        has_values = np.any([~np.isnan(column) for column in columns.values()], axis=0)
        if not has_values.any():
            raise Unreadable("there are no rows of numbers below the column names.", line)
        self._numbers.check_decimal_mark()
        if (clock := request.clock) is not None:
            counts = columns.get(clock, np.full(len(lines), np.nan))
            if self._stamps:
                known = ~np.isnan(counts)
                counts[known] = stamp_seconds(self._stamps, lines[known].tolist(), request.time_format)[0]
                units[clock] = ""
            elif request.rate is not None:
                columns[clock], units[clock] = np.arange(len(lines)) / request.rate, ""
            elif sampling is not None:
                counts = np.arange(len(lines), dtype=float) if np.isnan(counts).all() else counts
                columns[clock], units[clock] = sampling.start + sampling.interval * counts, "s"
        return Table(self._origin, columns, units, lines, bool(self._stamps)).take(has_values)

    def _values(self, key: Key, cells: Cells, lines: Sequence[int]) -> Array:
        if not isinstance(cells, list):
            return cells
        if key == self._request.clock:
            known = [not is_missing(cell) for cell in cells] if self._has_stamps is not False else []
            if self._has_stamps is None and any(known):
                first = cells[known.index(True)]
                self._has_stamps = bool(self._request.time_format) or _is_stamp(first)
            if self._has_stamps:
                self._stamps += itertools.compress(cells, known)
                return np.where(known, 0.0, np.nan)
            self._refuse_stamps(cells, lines)
        return self._numbers.column(key, cells, lines) if cells else np.empty(0)

    def _refuse_stamps(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        if ":" in "".join(cells):
            for cell, line in zip(cells, lines, strict=True):
                if _is_stamp(cell):
                    cause = f"{quoted(cell)} is a time stamp, but each earlier time is a number"
                    raise Unreadable(f"{cause}. Use one form.", line)

    def _is_wanted(self, key: Key, cells: Cells) -> Mask:
        labels = [cell.strip() for cell in cells] if isinstance(cells, list) else [f"{v:.15g}" for v in cells]
        distinct = dict.fromkeys(labels)
        if len(self._labels_seen[key]) < 1000:
            self._labels_seen[key] |= distinct
        wanted = self._request.where[key]
        accepted = {label for label in distinct if _is_same(label, wanted)}
        return np.array([label in accepted for label in labels], dtype=bool)


def _is_stamp(cell: str) -> bool:
    return looks_like_a_stamp(cell) and not is_number(cell)


def _is_same(label: str, wanted: str | float) -> bool:
    if isinstance(wanted, str):
        return label == wanted.strip()
    try:
        return float(label.replace(",", ".")) == float(f"{wanted:.15g}") or float(label) == wanted
    except ValueError:
        return label.lower() == str(wanted).lower()  # True and False


def _kept(cells: Cells, kept: Mask) -> Cells:
    return list(itertools.compress(cells, kept)) if isinstance(cells, list) else cells[kept]


def _with_dates(dates: Cells, times: Cells) -> Cells:
    if not isinstance(dates, list) and not isinstance(times, list):
        return dates + times
    if not (isinstance(dates, list) and isinstance(times, list)):
        raise Unreadable("one of the date and time columns is text and the other is not. Join them into one column.")
    return [f"{date} {time}" for date, time in zip(dates, times, strict=True)]


def _without_limit_marks(cells: Cells) -> tuple[Cells, Array]:
    """`<0.05` becomes 0.05, and `BLQ` an empty cell."""
    marks = np.full(len(cells), np.nan)
    if not isinstance(cells, list) or not re.search("[<bB]", "".join(cells)):
        return cells, marks
    matches = [_UNDER_LIMIT.match(cell) for cell in cells]
    marks[[match is not None for match in matches]] = 1.0
    return [cell[match.end() :] if match else cell for cell, match in zip(cells, matches, strict=True)], marks
