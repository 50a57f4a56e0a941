"""How the steps of reading a table report a fault in the file."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from casadi_fim.errors import FimError, FimWarning

_MOST_LISTED = 100

_is_quiet = ContextVar("is_quiet", default=False)


class Unreadable(Exception):
    """Becomes a FimError that also names the file."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


class NoSuchColumns(Unreadable):
    """The table may be sound, but is not the one wanted. A workbook then tries its next sheet."""


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Around a call of another library, which may raise anything for a damaged file."""
    try:
        yield
    except (Unreadable, FimError, FimWarning):
        raise
    except Exception as error:
        raise Unreadable(
            f"cannot be read as {kind} ({type(error).__name__}: {str(error)[:200]}). It may be damaged or cut short; "
            "save it again, or export the table as CSV."
        ) from error


@contextmanager
def quietly() -> Iterator[None]:
    """For a trial reading, which gives no notices. Other threads still give theirs."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def notify(message: str) -> None:
    """A notice, shown at the user's own line however deep the reader is."""
    if _is_quiet.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("casadi_fim."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FimWarning, stacklevel=level)


def quoted(cell: str | int) -> str:
    if isinstance(cell, int):
        return str(cell)
    cell = cell.strip()
    return repr(cell if len(cell) <= 80 else cell[:80] + "...")


def listed(names: Sequence[str | int]) -> str:
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (", ..." if len(names) > _MOST_LISTED else "")
