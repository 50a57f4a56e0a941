"""A one-line progress display for long work."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 1.0

_COUNTED = "{desc}: {percentage:3.0f}%|{bar:30}| {n}/{total} [{elapsed}, {remaining} left]{postfix}"
_OPEN_ENDED = "{desc}: step {n}{postfix} [{elapsed}]"

# Held by the outermost piece of work, so that the solves inside a multi-start do not draw over its line.
_line = threading.Lock()


class Progress:
    """What `progress` yields. It does nothing where there is no display."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def advance(self, count: int = 1, cost: float | None = None) -> None:
        """Count finished steps and show the latest cost. A count of 0 only keeps the clock running."""
        if self._bar is None:
            return
        if cost is not None:
            self._bar.set_postfix_str(f"cost {cost:.6g}", refresh=False)
        self._bar.update(count)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Progress]:
    """Show `total` steps, or an open-ended iteration, on stderr.

    The line appears after a second, only on a terminal or in a notebook, and is wiped at the end.
    """
    with claim_line() as is_outermost:
        if not (is_outermost and _is_watched()):
            yield Progress()
            return
        from tqdm import tqdm

        with tqdm(
            desc=description or "Working",
            total=total,
            bar_format=_COUNTED if total else _OPEN_ENDED,
            delay=DELAY_SECONDS,
            miniters=0,
            smoothing=0,
            leave=False,
            file=sys.stderr,
        ) as bar:
            yield Progress(bar)


@contextmanager
def claim_line() -> Iterator[bool]:
    """Silence every display that starts inside this block. Yields whether the line was free."""
    claimed = _line.acquire(blocking=False)
    try:
        yield claimed
    finally:
        if claimed:
            _line.release()


def _is_watched() -> bool:
    notebook = sys.modules.get("ipykernel.iostream")  # Jupyter redraws a line as a terminal does, but is not one.
    if notebook and isinstance(sys.stderr, notebook.OutStream):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # No stderr at all, or a closed one.
        return False
