"""The rows of data, without what stands between and after them."""

import re
import statistics
from collections import deque
from collections.abc import Iterator, Sequence

from casadi_fim.files.table.cells import is_missing, is_number, starts_like_a_number
from casadi_fim.files.table.decoding import numbered_lines
from casadi_fim.files.table.names import match_names
from casadi_fim.files.table.problems import Unreadable, notify, quoted
from casadi_fim.files.table.request import ANY_CLOCK
from casadi_fim.files.table.stamps import looks_like_a_stamp
from casadi_fim.files.table.table import Origin
from casadi_fim.files.table.text.dialect import SPACES, split_row, uncommented
from casadi_fim.files.table.text.layout import MAX_UNIT_ROWS, Layout

Row = tuple[int, list[str]]

_MAX_TEXT_ROWS = 200  # In a footer, or in the header of a later segment.
_RECENT_ROWS = 50
_ENOUGH_ROWS = 10  # To show how many digits a logger writes, where that varies.
_DIGITS = re.compile(r"[^.,]*?(\d*)(?:([.,])(\d*))?(?:([eE])[+-]?(\d*))?")


def data_rows(origin: Origin, text: str, layout: Layout, places: Sequence[int]) -> Iterator[Row]:
    """The rows, padded to reach `places`, the wanted columns. The first of those tells data from other text."""
    unfinished_line = text.count("\n") + 1  # Blank if the file ends with a line end.
    recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)
    needed = max(places) + 1
    own_rows = _without_other_tables(origin, _split_rows(origin, text, layout, places), layout)
    for number, row in _without_text_rows(origin, own_rows, layout, places[0]):
        if number == unfinished_line and recent and _is_cut(origin, (number, row), recent, layout, places):
            notify(
                origin.at(
                    number,
                    "the file ends in the middle of this row, which is left out. If it is whole, add a line end.",
                )
            )
        elif layout.fits(row):
            recent.append(row)
            yield number, row if len(row) >= needed else row + [""] * (needed - len(row))
        elif "".join(row).strip():
            raise Unreadable(_wrong_width(row, layout), number)


def _split_rows(origin: Origin, text: str, layout: Layout, places: Sequence[int]) -> Iterator[Row]:
    lines, doubtful_comments = numbered_lines(text), []
    for number, line in lines:
        if number <= layout.line:
            continue
        if not line[0].isdigit() and uncommented(line) is not None:
            if _may_be_a_labelled_row(line, layout, places):
                doubtful_comments.append(number)
        elif number >= (layout.data_line or 0):
            yield number, split_row(number, line, layout.delimiter, lines)
    if doubtful_comments:
        message = f"a row that begins with a comment mark is left out ({len(doubtful_comments)} in all)."
        notify(origin.at(doubtful_comments[0], message))


def _may_be_a_labelled_row(line: str, layout: Layout, places: Sequence[int]) -> bool:
    """In a first column of labels, `#3` need not be meant as a comment."""
    row = line.split(None if layout.delimiter == SPACES else layout.delimiter)
    return 0 not in places and layout.fits(row) and any(is_number(row[k]) for k in places if k < len(row))


def _without_other_tables(origin: Origin, rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """Another table is set off by a blank line or a title, and lasts until this one's header comes again."""
    last_of_data, is_own, others = layout.data_line or 0, True, []
    for number, row in rows:
        if row == layout.cells:
            is_own = True
        elif is_own and number > last_of_data + 1 and _heads_another_table(row, layout):
            is_own = False
            others.append((number, row))
        if is_own:
            if row[0][:1].isdigit() or any(map(starts_like_a_number, row)):
                last_of_data = number
            yield number, row
    if others:
        words = quoted(" ".join(others[0][1]))
        notify(origin.at(others[0][0], f"{words} heads a table of other columns, which is left out."))


def _heads_another_table(row: Sequence[str], layout: Layout) -> bool:
    """It names some of the wanted columns, usually the time. With all of them it may be more of the same run."""
    if any(map(starts_like_a_number, row)) or sum(bool(cell.strip()) for cell in row) < 2:
        return False
    names = [key for key in layout.matches if isinstance(key, str)]
    return 0 < len(match_names(names, row, ANY_CLOCK)) < len(names)


def _without_text_rows(origin: Origin, rows: Iterator[Row], layout: Layout, place: int) -> Iterator[Row]:
    """Text may stand before a repeat of the header, or at the end. Elsewhere it is passed on, to be refused."""
    is_labview = layout.cells[0] == "X_Value"  # It names a segment's settings in that column, which may be empty.
    place = 0 if is_labview else place
    waiting: list[Row] = []
    unit_rows_left, can_tell = 0, None
    for number, row in rows:
        if can_tell is None:  # Not if the data is itself like text, as stamps in the user's own format may be.
            can_tell = not _is_text(row, layout, place)
        if row == layout.cells:  # A logger that appends repeats its header.
            doubtful = [line for line, cells in waiting if layout.fits(cells) and any(map(is_number, cells))]
            if doubtful and not is_labview:
                notify(origin.at(doubtful[0], "this line is taken for a title over the next header, and is left out."))
            waiting, unit_rows_left = [], MAX_UNIT_ROWS if layout.unit_row else 0
        elif waiting and not "".join(row).strip():
            continue
        elif can_tell and _is_text(row, layout, place) and len(waiting) < _MAX_TEXT_ROWS:
            if unit_rows_left:
                unit_rows_left -= 1
            else:
                waiting.append((number, row))
        else:
            yield from waiting
            yield number, row
            waiting, unit_rows_left = [], 0
    if waiting:
        words = quoted(" ".join(waiting[0][1]))
        notify(origin.at(waiting[0][0], f"the rows end here, at {words}. The rest is text, and is left out."))


def _is_text(row: Sequence[str], layout: Layout, place: int) -> bool:
    if row[0][:1].isdigit():
        return False
    fits = layout.fits(row) and place < len(row)
    cell = row[place] if fits else next((cell for cell in row if cell.strip()), "")
    if is_missing(cell) or is_number(cell) or starts_like_a_number(cell) or looks_like_a_stamp(cell):
        return False
    return not fits or place == 0 or not any(map(is_number, row))  # A summary's label comes first, as in "mean,0.3".


def _wrong_width(row: Sequence[str], layout: Layout) -> str:
    if len(row) < layout.width:
        remedy = "Write NaN for a missing value, or start the line with # to skip it."
    elif layout.delimiter == ",":
        remedy = "If numbers or text contain commas, quote them or separate the columns with semicolons."
    else:
        remedy = "Name every column, and quote text that contains the delimiter."
    usual = f"line {layout.line} names" if layout.has_names else "most rows have"
    return f"{usual} {layout.width} columns, but this row has {len(row)}. {remedy}"


def _is_cut(origin: Origin, last: Row, earlier: Sequence[list[str]], layout: Layout, places: Sequence[int]) -> bool:
    """A last line with no line end may be whole. Only fewer cells or digits than above it show that it is not."""
    number, row = last
    if not layout.fits(row):
        return len(row) < layout.width
    place, cell = len(row) - 1, row[-1].strip()
    above = [cells[place].strip() for cells in earlier if place < len(cells) and not is_missing(cells[place])]
    if place not in places or not above or not cell:
        return False
    if not is_number(cell) and not looks_like_a_stamp(cell):
        return is_number(cell + "0")  # Such as 1.5e-
    length, lengths = _length(cell), [_length(other) for other in above]
    is_regular = len(lengths) >= _ENOUGH_ROWS or (len(lengths) > 1 and len(set(lengths)) == 1)
    if (is_regular and length < min(lengths)) or (cell[-1] in ".," and not any(other[-1] in ".," for other in above)):
        return True
    if length < statistics.median_low(lengths):
        notify(origin.at(number, f"the file ends at {quoted(cell)} with no line end. Check that no digits are lost."))
    return False


def _length(cell: str) -> tuple[int, int, int]:
    """Digits of the exponent, of the fraction, and of a whole number: what a cut removes, in that order."""
    match = _DIGITS.fullmatch(cell)
    if match is None or ":" in cell:
        return 0, 0, len(cell)
    return len(match[5] or ""), len(match[3] or ""), 0 if match[2] else len(match[1])
