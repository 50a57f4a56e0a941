"""Importing the libraries that only some file formats need."""

import importlib
from typing import Any

from casadi_fim.errors import FimError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """The `module` that the optional `extra` installs. `purpose` begins the error, as in "Reading a ROS bag"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FimError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'In the casadi-fim folder, run: pip install ".[{extra}]"'
        ) from error
