"""What all the figures share: their size, their grid of panels, their legend, and how they are shown."""

import io
import math
from collections.abc import Mapping
from typing import Any, TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from casadi_fim.errors import FimError

Result = TypeVar("Result")

MUTED = "0.45"  # For what a result is seen against: data, a start, a limit.


class ResultFigure(Figure):
    """A figure that pyplot does not keep alive. A notebook shows it; `savefig` and `show` serve a script."""

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def grid(
    rows: int, columns: int, *, size: tuple[float, float] = (4.2, 3.0), sharex: Any = False
) -> tuple[Figure, list[list[Axes]]]:
    """Panels of `size` inches each, by row."""
    inches = (max(size[0] * columns, 5.5), size[1] * rows + 0.7)
    figure = ResultFigure(figsize=inches, dpi=120, layout="constrained")
    axes = figure.subplots(rows, columns, sharex=sharex, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
        panel.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    return figure, axes.tolist()


def panels(count: int, *, columns: int = 3, size: tuple[float, float] = (4.2, 3.0)) -> tuple[Figure, list[Axes]]:
    """`count` panels in reading order, in rows of at most `columns`."""
    rows = math.ceil(count / columns)
    figure, axes = grid(rows, math.ceil(count / rows), size=size)
    flat = [panel for row in axes for panel in row]
    for spare in flat[count:]:
        spare.remove()
    return figure, flat[:count]


def time_panels(names: list[str] | tuple[str, ...]) -> tuple[Figure, list[Axes]]:
    """A panel against time for each name, in columns of at most five."""
    columns = math.ceil(len(names) / 5)
    figure, axes = panels(
        len(names), columns=columns, size=(7.5 if columns == 1 else 5.0, 3.2 if len(names) == 1 else 1.9)
    )
    for panel, name in zip(axes, names, strict=True):
        panel.set_ylabel(literal(name))
    for panel in axes[-columns:]:
        panel.set_xlabel("time")
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries}
    if entries:
        fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, entries))))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / max(fitting, 1)))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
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
