"""Finding the line of column names, and with it the delimiter."""

import bisect
import itertools
import re
from collections.abc import Iterator, Sequence

from casadi_fim.files.table.cells import is_missing, is_number, starts_like_a_number
from casadi_fim.files.table.names import match_names, require_columns
from casadi_fim.files.table.problems import NoSuchColumns, Unreadable, listed
from casadi_fim.files.table.request import Request
from casadi_fim.files.table.stamps import looks_like_a_stamp
from casadi_fim.files.table.text.dialect import DELIMITERS, SPACES, Lines, join_units, split_row, uncommented
from casadi_fim.files.table.text.layout import MAX_UNIT_ROWS, Layout
from casadi_fim.files.table.text.positions import layout_by_shape

_LABEL = re.compile(r"\s*[^\W\d]+: +(?=\S)")  # Such as "Data:" or "Columns:", before the names.
_BARE_NUMBERS = re.compile(r"(?:[-+.,;|\s\d]|(?<=\d)[eE])*+")


def find_header(lines: Lines, request: Request) -> Layout:
    """The first line that holds all the wanted names and stands over data, unless that is a setting above a table."""
    first = header = _first_header(lines, request)
    while _may_be_a_setting(header, lines, request):
        try:
            header = _first_header([line for line in lines if line[0] > (header.data_line or 0)], request)
        except NoSuchColumns:
            return first
        if header.cells == first.cells:
            return first
    return header


def _may_be_a_setting(header: Layout, lines: Lines, request: Request) -> bool:
    """Settings repeat a word along their line, or have a single row of values."""
    if any(len(indices) > 1 for key, indices in header.matches.items() if key != request.clock):
        return True
    following = (line for line in lines if line[0] > (header.data_line or 0) and uncommented(line[1]) is None)
    try:
        rows = (split_row(*line, header.delimiter, following) for line in following)
        second = next((row for row in rows if "".join(row).strip()), None)
    except Unreadable:
        return False
    places = [indices[0] for key, indices in header.matches.items() if key not in request.where]
    return second is not None and _are_units(_wanted(second, places) if header.fits(second) else second)


def _wanted(row: Sequence[str], places: Sequence[int]) -> Sequence[str]:
    """Among data, the wanted cells of a row may be empty."""
    cells = [row[index] for index in places if index < len(row)]
    return row if all(map(is_missing, cells)) else cells


def _first_header(lines: Lines, request: Request) -> Layout:
    rows = [(number, line) for number, line in lines if uncommented(line) is None]
    has_worded_name = any(isinstance(key, str) and not _BARE_NUMBERS.fullmatch(key) for key in request.required)
    best = None
    for number, line in lines:
        if best and _is_complete(best, request) and number == best.data_line:
            break
        if has_worded_name and _BARE_NUMBERS.fullmatch(line):
            continue
        below = rows[bisect.bisect(rows, number, key=lambda row: row[0]) :]
        for header in _readings(number, line, below, request):
            if best is None or _merit(header, request) > _merit(best, request):
                best = header
    if best is None or not _is_complete(best, request):
        _refuse_by_the_real_header(lines, request, best)
    assert best is not None
    require_columns(request, best.cells, best.matches, best.line)
    if best.data_line is None:
        raise NoSuchColumns("there are no rows of numbers below the column names.", best.line)
    return best


def _refuse_by_the_real_header(lines: Lines, request: Request, best: Layout | None) -> None:
    """A title or a setting may hold a wanted name, but the names to list are those over the block of numbers."""
    if best and all(key in best.matches for key in request.required):
        return
    shape = layout_by_shape(lines, Request((), decimal=request.decimal))
    if shape and shape.has_names:
        found = match_names(request.keys, shape.cells, request.clock)
        if best is None or not best.data_fits or len(found) >= len(best.matches) or best.line < shape.line:
            require_columns(request, shape.cells, found, shape.line)
    if best is None or (shape and not shape.has_names and not best.data_fits):
        names = [key for key in request.required if isinstance(key, str)]
        raise NoSuchColumns(
            f"found no line of column names, so none is named {listed(names)}. Choose the columns by position from 0, "
            "as in time=0, outputs=[1]. If there is no time column, pass rate=."
        )


def _is_complete(header: Layout, request: Request) -> bool:
    return header.data_fits and all(key in header.matches for key in request.required)


def _merit(header: Layout, request: Request) -> tuple[int, ...]:
    """Among readings that lack names, the best is the one that the error should describe."""
    found = sum(key in header.matches for key in request.required)
    nearness = header.line if found == len(request.required) else -header.line  # A title may repeat the names.
    is_plain = not header.is_comment
    return _is_complete(header, request), found, header.data_fits, header.width > 1, is_plain, nearness


def _readings(number: int, line: str, below: Lines, request: Request) -> Iterator[Layout]:
    """The ways in which a line could be the header."""
    comment = uncommented(line)
    texts = [line] if comment is None else [comment, line]  # A first column may itself be called # or %.
    if label := _LABEL.match(texts[0]):
        texts.append(texts[0][label.end() :])
    for text, delimiter in itertools.product(texts, DELIMITERS):
        is_one_name = delimiter == ";" and len(request.required) == 1
        if delimiter != SPACES and delimiter not in text and '"' not in text and not is_one_name:
            continue
        following = iter(below)
        try:
            cells = split_row(number, text, delimiter, following)
        except Unreadable:
            continue
        header = Layout(number, delimiter, cells, {}, comment is not None)
        if delimiter == SPACES:
            header.cells = join_units(cells)
        if _has_row_names(text, header, below):
            header.cells = ["", *header.cells]
        header.matches = match_names(request.keys, header.cells, request.clock)
        is_named = any(isinstance(key, str) for key in header.matches)
        if is_named or not (starts_like_a_number(text) or any(map(is_number, cells))):
            _look_below(header, following, request)
            yield header


def _has_row_names(text: str, header: Layout, below: Lines) -> bool:
    """R quotes its names, and writes none over the column that names the rows."""
    if not (text.startswith('"') and below and below[0][1].startswith('"')):
        return False
    try:
        row = split_row(*below[0], header.delimiter, iter(()))
    except Unreadable:
        return False
    return len(row) == len(header.cells) + 1 and bool(row[-1].strip()) and not below[0][1].endswith('"')


def _look_below(header: Layout, following: Iterator[tuple[int, str]], request: Request) -> None:
    unit_rows_left = 0 if header.is_comment else MAX_UNIT_ROWS
    places = [indices[0] for key, indices in header.matches.items() if key not in request.where]
    for number, line in following:
        try:
            row = split_row(number, line, header.delimiter, following)
        except Unreadable:
            header.data_line = number
            return
        if not "".join(row).strip():
            continue
        is_units = _are_units(_wanted(row, places))
        if not (unit_rows_left and is_units):
            _allow_short_rows(header, row, following)
            header.data_line, header.data_fits = number, header.fits(row) and not is_units
            return
        unit_rows_left -= 1
        header.unit_row = header.unit_row or row


def _allow_short_rows(header: Layout, row: Sequence[str], following: Iterator[tuple[int, str]]) -> None:
    """Between spaces a name of two words looks the same, and would shift the columns."""
    last = max((indices[0] for indices in header.matches.values()), default=len(row))
    if header.delimiter != SPACES and last < len(row) < header.least_width:
        widths = [line.count(header.delimiter) + 1 for _, line in itertools.islice(following, 3)]
        if widths and set(widths) == {len(row)}:
            header.short_width = len(row)


def _are_units(cells: Sequence[str]) -> bool:
    """Words or rules only, though `1` and `1/s` are units too beside a word."""
    numeric = [cell.strip() for cell in cells if starts_like_a_number(cell) or looks_like_a_stamp(cell)]
    has_word = any(cell.strip() not in numeric and not is_missing(cell) for cell in cells)
    return not numeric or (has_word and all(cell == "1" or cell.startswith("1/") for cell in numeric))
