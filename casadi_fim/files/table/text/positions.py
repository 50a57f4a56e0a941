"""Finding a table by the shape of its rows, for columns that are chosen by position."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from casadi_fim.files.table.cells import is_missing, is_number
from casadi_fim.files.table.names import fold, match_names, seconds_in
from casadi_fim.files.table.problems import Unreadable
from casadi_fim.files.table.request import Request
from casadi_fim.files.table.stamps import looks_like_a_stamp
from casadi_fim.files.table.text.dialect import DELIMITERS, SPACES, Lines, join_units, split_row, uncommented
from casadi_fim.files.table.text.layout import MAX_UNIT_ROWS, Layout

Rows = list[tuple[int, list[str]]]

_ENOUGH_CHARACTERS = 200_000
_LAST_ROWS = 7  # They show the shape of the data, as settings stand above it and a footer is short.


def layout_by_shape(lines: Lines, request: Request) -> Layout | None:
    """The data begins with the first row that is like the last rows. Names above it, if any, give the units."""
    places = [key for key in request.names if isinstance(key, int)]
    plain = [(number, line) for number, line in lines if uncommented(line) is None]
    sizes = itertools.accumulate(len(line) for _, line in plain)
    plain = plain[: max(_LAST_ROWS, sum(size < _ENOUGH_CHARACTERS for size in sizes))]
    is_decimal_comma = request.decimal == "," and not any('"' in line for _, line in plain)
    candidates = [
        (delimiter, _usual_rows(_split(plain, delimiter), places, delimiter))
        for delimiter in DELIMITERS
        if not (delimiter == "," and is_decimal_comma)
    ]
    delimiter, data = max(candidates, key=lambda candidate: _longest_run(candidate[1], plain))
    if not data:
        return None
    first, width = data[0][0], len(data[0][1])
    above = _rows_above(lines, first, delimiter)
    doubtful = None
    while above and _has_numbers(above[-1][1], width, places) and uncommented(dict(lines)[above[-1][0]]) is None:
        if not is_number(above[-1][1][places[0]]):
            doubtful = above[-1][0]
            break
        first = above.pop()[0]  # A damaged first row must be refused like any other, not taken for names.
    if len(data) > 1 and _numbers_the_columns(data[0][1], data[1][1]):
        doubtful, first = first, data[1][0]
    layout = Layout(first - 1, delimiter, [f"column {k}" for k in range(width)], {}, has_names=False)
    filled = max(index + 1 for _, row in data for index, cell in enumerate(row) if cell.strip())
    layout.cells[filled:] = [""] * (width - filled)
    if heads := _heads(above, filled):
        (layout.line, names), *units = heads
        layout.cells = names + [""] * (width - len(names))
        layout.unit_row, layout.has_names, layout.short_width = units[0][1] if units else None, True, width
    layout.matches = match_names(request.keys, layout.cells)
    layout.data_line, layout.data_fits, layout.doubtful_line = first, True, doubtful
    return layout


def _longest_run(rows: Rows, lines: Lines) -> int:
    chosen = {number for number, _ in rows}
    runs = itertools.groupby(number in chosen for number, _ in lines)
    return max((len(list(run)) for is_chosen, run in runs if is_chosen), default=0)


def _split(lines: Lines, delimiter: str) -> Rows:
    rows = []
    for index, (number, line) in enumerate(lines):
        with suppress(Unreadable):
            rows.append((number, split_row(number, line, delimiter, itertools.islice(lines, index + 1, None))))
    return rows


def _is_value(cell: str) -> bool:
    return is_number(cell) or (
        looks_like_a_stamp(cell) and not any(mark in cell for mark in "\t;|") and cell.count(",") < 2
    )


def _is_word(cell: str) -> bool:
    return not (_is_value(cell) or is_missing(cell))


def _has_numbers(row: Sequence[str], width: int, places: Sequence[int]) -> bool:
    return len(row) == width and any(is_number(row[index]) for index in places if index < width)


def _numbers_the_columns(row: Sequence[str], below: Sequence[str]) -> bool:
    """pandas writes 0,1,2 for names. As data it would be followed by a later time than 0."""
    names = row[1:] if not row[0] else row
    counts = len(names) > 1 and list(names) == [str(k) for k in range(len(names))]
    return counts and (not row[0] or re.fullmatch(r"0(\.0*)?(e[+-]0+)?", below[0]) is not None)


def _usual_rows(rows: Rows, places: Sequence[int], delimiter: str) -> Rows:
    """The rows that are as wide as the last ones, and have no words where those have values."""

    def holds_values(row: Sequence[str]) -> bool:
        cells = [row[index] for index in places if index < len(row)]
        is_split = len(row) > 1 or delimiter == SPACES
        return is_split and any(map(_is_value, cells or row)) and not any(map(_is_word, cells))

    rows = [(number, row) for number, row in rows if holds_values(row)]
    if not rows:
        return []
    width = Counter(len(row) for _, row in rows[::-1][:_LAST_ROWS] for cell in row if _is_value(cell)).most_common(1)[
        0
    ][0]
    rows = [(number, row) for number, row in rows if len(row) == width]
    tail = [row for _, row in rows[-max(1, min(_LAST_ROWS, len(rows) // 2)) :]]
    wordless = [index for index in range(width) if 2 * sum(_is_value(row[index]) for row in tail) > len(tail)]
    if 1 in wordless and not any(row[0].strip() for row in tail):
        wordless.append(0)  # Above rows such as ",0.1", "Interval,0.5" is a setting.
    return [(number, row) for number, row in rows if not any(_is_word(row[index]) for index in wordless)]


def _rows_above(lines: Lines, first: int, delimiter: str) -> Rows:
    above = [(number, uncommented(line) or line) for number, line in lines if number < first]
    rows = [row for row in _split(above[-MAX_UNIT_ROWS - 1 :], delimiter) if "".join(row[1]).strip()]
    return [(number, join_units(row)) for number, row in rows] if delimiter == SPACES else rows


def _heads(above: Rows, width: int) -> Rows:
    """The row of names, and any rows of units below it."""
    wide: Rows = []
    for number, row in reversed(above):
        if len(row) < width or (not wide and not any(map(_is_word, row))):
            break
        wide.insert(0, (number, row))
    for index, (_, row) in enumerate(wide[1:], 1):
        if any(seconds_in(cell.strip(" ()[]")) or fold(cell) in ("sequence", "ts") for cell in row[:2]):
            return wide[index - 1 :]
    return wide[-1:]
