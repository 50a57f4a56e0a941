"""Reading the wanted columns of a text table."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from casadi_fim.files.table.collector import Cells, Collector, Sampling
from casadi_fim.files.table.decoding import numbered_lines
from casadi_fim.files.table.names import fold, match_names, require_columns, single_columns, split_time_unit, streams
from casadi_fim.files.table.problems import NoSuchColumns, Unreadable, notify
from casadi_fim.files.table.request import ANY_CLOCK, Key, Request
from casadi_fim.files.table.table import Origin, Table, merged
from casadi_fim.files.table.text import instruments, plates
from casadi_fim.files.table.text.dialect import Lines
from casadi_fim.files.table.text.header import find_header
from casadi_fim.files.table.text.layout import Layout
from casadi_fim.files.table.text.positions import layout_by_shape
from casadi_fim.files.table.text.rows import data_rows

MAX_LINES_ABOVE = 1000
_MAX_LINE_LENGTH = 2**20
_ROWS_AT_ONCE = 2000

Arrivals = Mapping[int, str]  # A serial monitor's time stamp for each line.


def read_text_table(text: str, origin: Origin, request: Request) -> Table:
    text, arrivals = instruments.without_prefixes(text, _head(text))
    head = _head(text)
    if not head:
        raise NoSuchColumns("the file is empty.")
    sampling = instruments.stated_sampling(head) if request.rate is None else None
    try:
        layout = _layout(head, request, has_other_clock=bool(sampling or arrivals))
    except NoSuchColumns:
        if 2 * sum(bool(instruments.labelled_values(line)) for _, line in head) > len(head):
            return _read_labelled(text, origin, request, arrivals)
        if turned := plates.transposed(head, request):
            return _read_transposed(turned, origin, request)
        if parts := plates.requests_by_block(head, request):
            return merged([read_text_table(text, origin, part) for part in parts], request.clock)
        raise
    if layout.doubtful_line:
        notify(origin.at(layout.doubtful_line, "this line is taken for a header, not for data. Start it with # if so."))
    groups = streams(
        request, layout.cells, layout.matches, layout.line, lambda k, clocks: _own_clock(layout, k, clocks)
    )
    tables = [_read_columns(text, origin, request, layout, places, sampling, arrivals) for places in groups]
    return tables[0] if len(tables) == 1 else merged(tables, request.clock)


def _head(text: str) -> Lines:
    lines = list(itertools.islice(numbered_lines(text), MAX_LINES_ABOVE))
    for number, line in lines:
        if len(line) > _MAX_LINE_LENGTH and not line.startswith("#"):
            raise Unreadable(f"the line is over the limit of {_MAX_LINE_LENGTH} characters. Is this a table?", number)
    return [(number, line) for number, line in lines if len(line) <= _MAX_LINE_LENGTH]


def _without_clock(request: Request) -> Request:
    names = tuple(key for key in request.names if key != request.clock)
    return replace(request, names=names, optional=(*request.optional, ANY_CLOCK))


def _layout(head: Lines, request: Request, has_other_clock: bool) -> Layout:
    if has_other_clock and request.clock == ANY_CLOCK and request.rate is None and len(request.required) > 1:
        request = _without_clock(request)
    if any(isinstance(key, str) for key in request.required):
        return find_header(head, request)
    layout = layout_by_shape(head, request)
    if layout is None:
        raise NoSuchColumns("found no rows with numbers in the chosen columns. Positions count from 0.")
    layout.matches = match_names(request.keys, layout.cells, request.clock)
    require_columns(request, layout.cells, layout.matches, layout.line if layout.has_names else layout.data_line)
    return layout


def _own_clock(layout: Layout, column: int, clocks: list[int]) -> int | None:
    """Where channels have a time column each, it stands on their left."""
    before = [clock for clock in clocks if clock < column]
    return before[-1] if before and np.diff(clocks).min() > 1 and clocks[-1] < layout.least_width - 1 else None


def _read_columns(
    text: str,
    origin: Origin,
    request: Request,
    layout: Layout,
    places: dict[Key, int],
    sampling: Sampling | None,
    arrivals: Arrivals,
) -> Table:
    clock = request.clock
    collector = Collector(origin, request, layout.delimiter)
    numeric = [places[key] for key in request.names if key in places]
    rows = data_rows(origin, text, layout, [*numeric, *places.values()])
    has_clock = False
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        lines = [line for line, _ in block]
        cells: dict[Key, Cells] = {key: [row[index] for _, row in block] for key, index in places.items()}
        has_clock = has_clock or (clock in places and any(cell.strip() for cell in cells[clock]))
        if clock is not None and clock not in places and arrivals and request.rate is None:
            cells[clock] = [arrivals.get(line, "") for line in lines]
        collector.add(cells, lines)
    units = {key: layout.unit(index, key == clock) for key, index in places.items()}
    counts_samples = clock in places and fold(units[clock]) == "sequence" and not request.keeps_counts
    sampling = sampling if counts_samples or not has_clock else None
    table = collector.table(units, layout.line if layout.has_names else None, sampling)
    if clock is not None and not has_clock and (sampling or request.rate):
        _notice_skipped_lines(table)
    if clock in places and arrivals and not table.units[clock] and not table.has_time_stamps:
        _add_unit_from_arrivals(table, clock, arrivals)
    return table


def _notice_skipped_lines(table: Table) -> None:
    """Where times come from counting rows, a blank line that stood for a sample would shift all the later ones."""
    steps = np.diff(table.lines)
    if steps.size and (uneven := np.flatnonzero(steps > steps.min())).size:
        message = (
            "the lines before this hold no values. Rows are timed by their count, which skips blank lines and text."
        )
        notify(table.at(uneven[0] + 1, message))


def _add_unit_from_arrivals(table: Table, clock: Key, arrivals: Arrivals) -> None:
    stamps = [arrivals[line] for line in table.lines[[0, -1]].tolist() if line in arrivals]
    table.units[clock] = instruments.unit_shown_by_arrivals(table[clock][[0, -1]], stamps)


def _read_transposed(text: str, origin: Origin, request: Request) -> Table:
    turned = replace(origin, row_word="column")
    try:
        return read_text_table(text, turned, request)
    except Unreadable as problem:
        raise Unreadable(f"in column {problem.line}, {problem}" if problem.line else str(problem)) from None


def _read_labelled(text: str, origin: Origin, request: Request, arrivals: Arrivals) -> Table:
    """Lines such as `angle:0.1, torque:2`, each with any of the names."""
    rows = [(number, values) for number, line in numbered_lines(text) if (values := instruments.labelled_values(line))]
    names = list(dict.fromkeys(name for _, values in rows for name in values))
    found, clock = match_names(request.keys, names, request.clock), request.clock
    uses_arrivals = bool(arrivals) and clock == ANY_CLOCK and clock not in found and request.rate is None
    require_columns(_without_clock(request) if uses_arrivals else request, names, found, None)
    places = single_columns(names, found, None)
    if not text.endswith("\n") and len(rows) > 1 and rows[-1][0] == text.count("\n") + 1:
        notify(origin.at(rows.pop()[0], "the file ends in this line, which may be cut short and is left out."))
    rows = [row for row in rows if any(names[index] in row[1] for index in places.values())]
    cells: dict[Key, Cells] = {key: [values.get(names[k], "") for _, values in rows] for key, k in places.items()}
    if uses_arrivals:
        cells[ANY_CLOCK] = [arrivals.get(number, "") for number, _ in rows]
    collector = Collector(origin, request)
    collector.add(cells, [number for number, _ in rows])
    table = collector.table(
        {key: split_time_unit(names[k])[1] if key == clock else "" for key, k in places.items()}, None
    )
    if clock in places and arrivals and not table.units[clock]:
        _add_unit_from_arrivals(table, clock, arrivals)
    return table
