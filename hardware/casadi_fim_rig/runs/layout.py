"""A run is a folder. These are its files, and the line that says which format they have."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.errors import RigError

FORMAT = 1
TABLE, COMMANDS, CONFIG, FRAMES = "run.csv", "commands.csv", "config.toml", "frames"
_TITLE = re.compile(rb"casadi-fim-rig run format (\d{1,9}) camera (\w*)")


def title(camera: str) -> str:
    serial = re.sub("[^0-9A-Za-z]", "", camera)
    return f"# casadi-fim-rig run format {FORMAT} camera {serial}"


def check_title(path: Path) -> str:
    """Refuse a later format, and return the camera's serial number. A spreadsheet may have dropped the line."""
    try:
        with path.open("rb") as file:
            found = _TITLE.search(file.read(400).replace(b"\0", b""))  # UTF-16 too
    except OSError as error:
        raise RigError(f"cannot read {path}: {error.strerror}. Name a folder that `run` wrote") from error
    if found:
        check_format(int(found[1]), path)
    return found[2].decode() if found else ""


def check_format(version: int, path: Path) -> None:
    if version > FORMAT:
        raise RigError(f"{path} has format {version}, and this version reads up to {FORMAT}; upgrade casadi-fim")


def unused_folder(folder: FilePath) -> Path:
    path = as_path(folder)
    with writing(path):
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            raise RigError(f"{path} already exists, and a run is never overwritten; choose another name")
    return path


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RigError(f"cannot write {path}: {error.strerror}. Check the free space and the permissions") from error
