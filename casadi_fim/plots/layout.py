"""What all the figures share: their size, their grid of panels, their legend, and how they are shown."""

import io
import math
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import NDArray

from casadi_fim.errors import FimError

Result = TypeVar("Result")
Size = tuple[float, float]
Canvas = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | NDArray[np.object_] | Figure | SubFigure
"""Where to draw: an Axes for each panel, or an empty figure to put the panels in."""

MUTED = "0.45"  # For what a result is seen against: data, a start, a limit.


class ResultFigure(Figure):
    """A figure that `pyplot.show` shows, and that a notebook shows once."""

    saved = False

    def show(self, warn: bool = True) -> None:
        if self not in _open_figures():
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def savefig(self, *arguments: Any, **options: Any) -> None:
        super().savefig(*arguments, **options)
        self.saved = True

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        if "inline" in pyplot.get_backend():  # It would show the figure again at the end of the cell.
            pyplot.close(self)
        return {}

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _open_figures() -> list[Figure]:
    """Asking pyplot for them by number would change its current figure."""
    return [manager.canvas.figure for manager in pyplot._pylab_helpers.Gcf.get_all_fig_managers()]


def new_figure(inches: Size) -> Figure:
    style: dict[str, Any] = {"figsize": inches, "dpi": 120, "layout": "constrained"}
    if threading.current_thread() is not threading.main_thread():  # Window toolkits crash in other threads.
        return ResultFigure(**style)
    figures = _open_figures()
    if len(figures) >= (pyplot.rcParams["figure.max_open_warning"] or 20):  # A loop that saves must not pile them up.
        for figure in figures:
            if isinstance(figure, ResultFigure) and figure.saved:
                pyplot.close(figure)
    return pyplot.figure(FigureClass=ResultFigure, **style)


def grid(
    rows: int,
    columns: int,
    *,
    size: Size = (4.2, 3.0),
    sharex: bool | Literal["col"] = False,
    ax: Canvas | None = None,
) -> tuple[Figure, list[list[Axes]]]:
    """Panels of `size` inches each, by row."""
    if ax is not None and not isinstance(ax, Figure | SubFigure):
        figure, given = _given(ax, rows * columns)
        return figure, [given[row * columns : (row + 1) * columns] for row in range(rows)]
    host = new_figure((max(size[0] * columns, 5.5), size[1] * rows + 0.7)) if ax is None else ax
    if host.axes:
        return grid(rows, columns, ax=host.axes)
    axes = host.subplots(rows, columns, sharex=sharex, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    return _whole_figure(axes[0, 0]), axes.tolist()


def panels(
    count: int, *, columns: int = 3, size: Size = (4.2, 3.0), ax: Canvas | None = None
) -> tuple[Figure, list[Axes]]:
    """`count` panels in reading order, in rows of at most `columns`."""
    if ax is not None and (not isinstance(ax, Figure | SubFigure) or ax.axes):
        return _given(ax.axes if isinstance(ax, Figure | SubFigure) else ax, count)
    rows = math.ceil(count / columns)
    figure, axes = grid(rows, math.ceil(count / rows), size=size, ax=ax)
    flat = [panel for row in axes for panel in row]
    for spare in flat[count:]:
        spare.remove()
    return figure, flat[:count]


def time_panels(names: Sequence[str], ax: Canvas | None = None) -> tuple[Figure, list[Axes]]:
    """A panel against time for each name, in columns of at most five."""
    columns = math.ceil(len(names) / 5)
    size = (7.5 if columns == 1 else 5.0, 3.2 if len(names) == 1 else 1.9)
    figure, axes = panels(len(names), columns=columns, size=size, ax=ax)
    for panel, name in zip(axes, names, strict=True):
        panel.set_ylabel(literal(name))
    for panel in axes[-columns:]:
        panel.set_xlabel("time")
    return figure, axes


def _given(ax: object, count: int) -> tuple[Figure, list[Axes]]:
    axes = np.array(ax, dtype=object).ravel().tolist()
    if not all(isinstance(panel, Axes) for panel in axes):
        raise FimError(f"ax must be Matplotlib Axes, one for each panel, or a figure, but is {ax!r:.100}.")
    if len(axes) != count:
        raise FimError(
            f"This plot has {count} panel{'s' * (count > 1)}, but ax holds {len(axes)}. "
            "Give an Axes for each, or an empty figure, or choose what to show."
        )
    return _whole_figure(axes[0]), axes


def _whole_figure(panel: Axes) -> Figure:
    return panel.figure.figure  # A subfigure's figure is the whole one, and so is a figure's own.


def add_legend(figure: Figure, axes: Sequence[Axes] | Sequence[Sequence[Axes]] | None = None) -> Figure:
    """One legend with each label once: above the panels, or in the first of `axes` if the figure is the user's."""
    drawn = figure.axes if axes is None or isinstance(figure, ResultFigure) else np.array(axes, dtype=object).ravel()
    entries: dict[str, Any] = {}
    for panel in drawn:
        handles, labels = panel.get_legend_handles_labels()
        entries |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries}
    if entries and isinstance(figure, ResultFigure):
        fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries))))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        figure.legends.clear()
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
    elif entries:
        drawn[0].legend(entries.values(), entries, fontsize="small")
    return figure


def literal(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return name.replace("$", r"\$")


def require(result: Any, kind: type[Result], source: str) -> Result:
    if not isinstance(result, kind):
        raise FimError(f"This plot takes the result of {source}, but got {type(result).__name__}.")
    return result


def labelled(results: Any, kind: type[Result], source: str) -> dict[str, Result]:
    """One result, or a dict of them by label, as a dict. A lone result has an empty label."""
    pairs = results.items() if isinstance(results, Mapping) and results else [("", results)]
    return {literal(str(label)): require(result, kind, f"{source}, or a dict of them") for label, result in pairs}
