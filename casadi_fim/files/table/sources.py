"""Telling what kind of log the user has given, and reading columns from it."""

import io
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.table.binary import array_files, bags, workbooks
from casadi_fim.files.table.binary.arrays import read_arrays, variables_in_memory
from casadi_fim.files.table.decoding import Readable, as_text, decompressed, read_limited, within_limit
from casadi_fim.files.table.problems import Unreadable, listed, parsing
from casadi_fim.files.table.request import Key, Request, as_keys
from casadi_fim.files.table.table import Origin, Table
from casadi_fim.files.table.text.reader import read_text_table


class Frame(Protocol):
    """A DataFrame, of pandas or of a library like it."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


Source = FilePath | Readable | Frame | Mapping[str, Any] | np.ndarray

_OTHER_FORMATS = {b"PAR1": "a Parquet file", b"TDSm": "a TDMS file", b"ARROW1": "an Arrow file"}
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


@dataclass(frozen=True)
class OpenTable:
    """A source from which columns can be read more than once, as an open file could not."""

    origin: Origin
    reader: Callable[[Origin, Request], Table]
    first_line: str = ""  # Of a text file.
    has_sheets: bool = False

    def read(self, request: Request) -> Table:
        with _reported(self.origin):
            if request.sheet is not None and not self.has_sheets:
                raise Unreadable("this is no workbook, so it has no sheets. Leave sheet= out.")
            return self.reader(self.origin, request)


def read_table(
    source: Source,
    names: Sequence[Key],
    *,
    optional: Sequence[Key] = (),
    clock: Key | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the columns `names`, and those of `optional` that are there. Other columns may hold anything.

    The column `clock` may hold time stamps. `decimal` states the decimal mark where the numbers do not show it.
    Rows with none of the wanted values are left out.
    """
    request = Request(as_keys(names), as_keys(optional), clock, decimal=decimal)
    return open_table(source).read(request)


def open_table(source: Source) -> OpenTable:
    """A file is known by its first bytes, whatever its name."""
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        with _reported(Origin(str(source))):
            return _open_path(str(source), path)
    if (variables := variables_in_memory(source)) is not None:
        return OpenTable(Origin(f"the {type(source).__name__}", "row"), partial(read_arrays, variables))
    if not callable(getattr(source, "read", None)):
        raise FimError(
            f"path must be a file's name, an open file, a DataFrame or a dict of arrays, not {source!r:.60}."
        )
    name = given if isinstance(given := getattr(source, "name", None), str) and given else "the open file"
    with _reported(Origin(name)):
        try:
            content = read_limited(cast(Readable, source))
        except (OSError, ValueError, EOFError) as error:
            raise Unreadable(f"cannot be read ({error}). Pass its name, or open it with mode 'rb'.") from error
        return _open_content(name, content)


@contextmanager
def _reported(origin: Origin) -> Iterator[None]:
    try:
        yield
    except Unreadable as problem:
        raise FimError(origin.at(problem.line, problem)) from None


def _open_path(name: str, path: Path) -> OpenTable:
    try:
        if bags.is_bag(path):
            return OpenTable(Origin(name, "message"), partial(bags.read_bag, path))
        within_limit(path.stat().st_size)
        with path.open("rb") as file:
            return _open_content(name, read_limited(file))
    except OSError as error:
        raise Unreadable(f"cannot be read ({error.strerror}). Check the path.") from error


def _open_content(name: str, content: bytes | str) -> OpenTable:
    if isinstance(content, str):
        return _open_text(name, content)
    data = decompressed(bytes(content))
    if data.startswith(b"PK\x03\x04"):
        return _open_archive(name, data)
    return _open_plain(name, data)


def _open_plain(name: str, data: bytes) -> OpenTable:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _open_workbook(name, data)
    if (variables := array_files.variables_in_file(data)) is not None:
        return OpenTable(Origin(name, "row"), partial(read_arrays, variables))
    if bags.suffix_for(data):
        return OpenTable(Origin(name, "message"), partial(bags.read_bag_content, data))
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature) and b"\0" in data[:1000]:
            raise Unreadable(f"this is {kind}. Read it with its own library, and pass the DataFrame.")
    if data.startswith(_PICKLES):
        raise Unreadable("this is a pickle, and loading one can run any code. Save the table as CSV or .npz.")
    return _open_text(name, data)


def _open_archive(name: str, data: bytes) -> OpenTable:
    with parsing("a workbook or a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        within_limit(sum(member.file_size for member in archive.infolist()))
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if any(member.startswith("xl/") or member == "content.xml" for member in members):
            return _open_workbook(name, data)
        if all(member.endswith(".npy") for member in members):
            return OpenTable(Origin(name, "row"), partial(read_arrays, array_files.npz_variables(archive)))
        if len(members) > 1:
            raise Unreadable(f"the archive holds {listed(members)}. Unpack it, or pass ZipFile(path).open(member).")
        return _open_plain(name, archive.read(members[0]))


def _open_workbook(name: str, data: bytes) -> OpenTable:
    return OpenTable(Origin(name, "row"), partial(workbooks.read_workbook, data), has_sheets=True)


def _open_text(name: str, content: bytes | str) -> OpenTable:
    def read(origin: Origin, request: Request) -> Table:
        names = [key for key in request.keys if isinstance(key, str)]
        return read_text_table(as_text(content, names), origin, request)

    first = (
        content.partition("\n")[0] if isinstance(content, str) else content.partition(b"\n")[0].decode(errors="replace")
    )
    return OpenTable(Origin(name), read, first.lstrip("\ufeff").strip())
