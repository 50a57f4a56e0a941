"""Writing files so that a crash or a full disk leaves the old content or the new, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from casadi_fim.errors import FimError
from casadi_fim.files.paths import FilePath, as_path


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Replace the file at `path` with `content`; text is written as UTF-8 with its line ends unchanged."""
    with open_atomically(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def open_atomically(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` if the block ends without an error.

    Missing folders are made. A link is followed, and an existing file keeps its permissions.
    """
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".casadi-fim-{secrets.token_hex(8)}.tmp"
    try:
        _check_replaceable(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            with suppress(OSError):  # No old file, or a file system without permissions.
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise FimError(
            f"Cannot write {path}: {error.strerror or error}. Check the path, its permissions and the free space. "
            "Any earlier file is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_replaceable(target: Path) -> None:
    """Renaming would replace a device or a read-only file without complaint."""
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device, not a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("the file is read-only")
