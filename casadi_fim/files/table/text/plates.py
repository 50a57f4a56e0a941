"""The layouts of plate readers: time that runs along a row, and one block of columns under another."""

import csv
import io
import itertools
from contextlib import suppress
from dataclasses import replace

from casadi_fim.files.table.cells import starts_like_a_number
from casadi_fim.files.table.names import match_names
from casadi_fim.files.table.problems import Unreadable
from casadi_fim.files.table.request import Key, Request
from casadi_fim.files.table.text.dialect import DELIMITERS, SPACES, Lines, split_row
from casadi_fim.files.table.text.header import find_header


def transposed(lines: Lines, request: Request) -> str | None:
    """If the wanted names each begin a row of values, a table with those rows as its columns."""
    if request.clock not in request.names or any(isinstance(key, int) for key in request.keys):
        return None
    for delimiter in (mark for mark in DELIMITERS if mark != SPACES):
        rows = _labelled_rows(lines, delimiter)
        found = match_names(request.keys, [cells[0] for _, cells in rows], request.clock)
        if not all(key in found for key in request.required):
            continue
        for key, indices in found.items():
            if len(indices) > 1:
                places = " and ".join(str(rows[index][0]) for index in indices[:5])
                raise Unreadable(f"time runs along the rows, and {key!r} begins lines {places}. Keep only one block.")
        text, columns = io.StringIO(), (rows[index][1] for (index,) in found.values())
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
            itertools.zip_longest(*columns, fillvalue="")
        )
        return text.getvalue()
    return None


def _labelled_rows(lines: Lines, delimiter: str) -> list[tuple[int, list[str]]]:
    """Those with a name and several values, where a setting has one."""
    rows = []
    for number, line in lines:
        with suppress(Unreadable):
            cells = split_row(number, line, delimiter, iter(()))
            if (
                not starts_like_a_number(cells[0])
                and len([*itertools.islice(filter(starts_like_a_number, cells), 2)]) > 1
            ):
                rows.append((number, cells))
    return rows


def requests_by_block(lines: Lines, request: Request) -> list[Request]:
    """If the wanted columns stand in several blocks, each with its own times, a request for each block."""
    wanted = [key for key in request.names if key != request.clock]
    if request.clock not in request.names or len(wanted) < 2 or any(isinstance(key, int) for key in request.keys):
        return []
    blocks: list[list[Key]] = []
    while wanted:
        try:
            header = find_header(lines, replace(request, names=(request.clock, wanted[0]), optional=tuple(wanted[1:])))
        except Unreadable:
            return []
        blocks.append([key for key in wanted if key in header.matches])
        wanted = [key for key in wanted if key not in header.matches]
    return [replace(request, names=(request.clock, *keys)) for keys in blocks] if len(blocks) > 1 else []
