"""Where a text table's columns are, and where its data begins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from casadi_fim.files.table.names import fold, split_time_unit, split_unit
from casadi_fim.files.table.request import Key

MAX_UNIT_ROWS = 3
# Last columns that instruments name, but fill only in some rows or in the header.
_SELDOM_FILLED = ("comment", "note", "remark", "event", "marker", "annotation", "start", "increment", "t0=", "tinc=")


@dataclass
class Layout:
    line: int  # Of the names, or the one before the data if there are none.
    delimiter: str
    cells: list[str]
    matches: dict[Key, list[int]]
    is_comment: bool = False
    unit_row: list[str] | None = None
    data_line: int | None = None
    data_fits: bool = False
    short_width: int | None = None  # Of the rows, where all of them stop short of the names.
    has_names: bool = True
    doubtful_line: int | None = None  # Taken for a header, although it has numbers in wanted columns.

    @cached_property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell.strip()), default=0)

    @cached_property
    def least_width(self) -> int:
        width = self.width
        while width > 1 and fold(self.cells[width - 1]).startswith(_SELDOM_FILLED):
            width -= 1
        return width

    def fits(self, row: Sequence[str]) -> bool:
        if len(row) == len(self.cells) or len(row) == self.short_width:
            return True
        return len(row) >= self.least_width and not "".join(row[self.width :]).strip()

    def unit(self, index: int, is_clock: bool) -> str:
        has_row = self.unit_row and self.fits(self.unit_row) and index < len(self.unit_row)
        below = self.unit_row[index].strip(" ()[]") if self.unit_row and has_row else ""
        return split_unit(self.cells[index])[1] or below or (split_time_unit(self.cells[index])[1] if is_clock else "")
