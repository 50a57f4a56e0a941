"""Figures that need no screen."""

from typing import Any

from casadi_fim.files.atomic import open_atomically
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.errors import RigError

_KINDS = ("png", "pdf", "svg", "jpg")


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def save_figure(figure: Any, path: FilePath) -> None:
    kind = as_path(path).suffix[1:].lower()
    if kind not in _KINDS:
        raise RigError(f"a picture's name must end in .{', .'.join(_KINDS)}, unlike {path}")
    with open_atomically(path) as file:
        figure.savefig(file, format=kind)
