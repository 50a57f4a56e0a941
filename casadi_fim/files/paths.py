"""File names as users give them."""

import os
from pathlib import Path

from casadi_fim.errors import FimError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise FimError(f"path must be a file's name, as a str or a Path, not {path!r:.60}.")
    return Path(os.path.expanduser(path))
