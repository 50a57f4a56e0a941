"""How far a workbook's sheets reach, from their XML.

The library that reads them sets aside memory for every cell up to the last that is filled, however small the file is.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.sax.saxutils import unescape

from casadi_fim.files.table.decoding import MAX_BYTES
from casadi_fim.files.table.problems import Unreadable

_MAX_CELLS = MAX_BYTES // 8
_FILLED_CELL = rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']%s["'][^>]*(?<!/)>(?!</)"""
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(\s[^>]*)?>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d+)""")


def check_extent(rows: int, columns: int) -> None:
    if rows * columns > _MAX_CELLS:
        raise Unreadable(
            f"a sheet reaches to row {rows} and column {columns}, which is over the limit of {_MAX_CELLS} cells. "
            "Delete any stray cell far from the table, or keep fewer rows."
        )


def check_ods(data: bytes) -> None:
    """All its sheets are read at once. Any other kind of workbook passes."""
    row = column = columns = 0
    for tag in _ODS_TAG.finditer(_member(data, "content.xml")):
        attributes = tag[2] or b""
        count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(attributes)) else 1
        if not tag[1]:
            row = column = columns = 0
        elif tag[1] == b"-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value-type=" in attributes:
                check_extent(row, columns := max(columns, column))


def check_xlsx_sheet(data: bytes, name: str) -> None:
    """Any other kind of workbook passes. An .xls sheet cannot be too large."""
    sheets = _elements(_member(data, "xl/workbook.xml"), b"sheet")
    links = {link.get("Id"): link for link in _elements(_member(data, "xl/_rels/workbook.xml.rels"), b"Relationship")}
    for target in (links.get(sheet.get("id"), {}).get("Target", "") for sheet in sheets if sheet.get("name") == name):
        cells = _member(data, posixpath.join("xl", target).lstrip("/"))
        letters, numbers = (
            {cell[1] for cell in re.finditer(_FILLED_CELL % part, cells)} for part in (rb"([A-Z]+)\d+", rb"[A-Z]+(\d+)")
        )
        check_extent(max(map(int, numbers), default=0), max(map(_column_number, letters), default=0))


def _member(data: bytes, path: str) -> bytes:
    if not data.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return archive.read(path) if path in archive.namelist() else b""


def _elements(xml: bytes, tag: bytes) -> Iterator[dict[str, str]]:
    """Their attributes, without prefixes."""
    for element in re.findall(rb"<(?:\w+:)?%s\s[^>]*>" % tag, xml):
        pairs = re.findall(r"""(\w+)=(["'])(.*?)\2""", element.decode(errors="replace"))
        yield {name: unescape(value, {"&quot;": '"', "&apos;": "'"}) for name, _, value in pairs}


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
