"""Plain-text tables, for results that print themselves."""

from collections.abc import Iterable, Sequence
from typing import Any


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """The first column is set to the left and the others to the right; numbers get six digits."""
    cells = [list(header), *([cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in rows)]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in cells)
    return "\n".join(line.rstrip() for line in lines)
