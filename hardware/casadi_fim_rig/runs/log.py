"""A text file that is whole at every moment."""

import os
from contextlib import suppress
from pathlib import Path

from casadi_fim_rig.runs.layout import writing


class Log:
    """Lines go straight to the operating system, so they outlive the process however it ends."""

    def __init__(self, path: Path) -> None:
        self._path, self._size = path, 0
        with writing(path):
            self._file = path.open("xb", buffering=0)

    def write(self, *lines: str) -> None:
        data = "".join(f"{line}\n" for line in lines).encode()
        with writing(self._path):
            try:
                written = 0
                while written < len(data):
                    written += self._file.write(data[written:])
            except OSError:
                with suppress(OSError):  # a number cut short would be read as another number
                    self._file.truncate(self._size)
                    self._file.seek(self._size)
                raise
        self._size += len(data)

    def close(self) -> None:
        with writing(self._path), self._file:
            os.fsync(self._file.fileno())
