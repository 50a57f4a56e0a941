"""From a file's bytes to numbered lines."""

import codecs
from collections.abc import Iterator, Sequence
from pathlib import Path

from casadi_fim.files.table.names import fold
from casadi_fim.files.table.problems import Unreadable

MAX_BYTES = 256 * 2**20

_HEAD_BYTES = 2**16
_BLOCK_CHARACTERS = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark it begins with.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949, 950, 850, 437, 866)),
    *("gb18030", "euc_jp", "koi8_r", "iso8859_2", "mac_roman", "utf-8"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"MATLAB 5.0 MAT": "a MATLAB file",
}


def read_text(path: Path, names: Sequence[str]) -> str:
    """The file's text, with every line end as a newline. `names` are the columns that will be looked for."""
    data = _read_bytes(path)
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise Unreadable(f"this is {kind}, not text. Save the table as CSV.")
    text = _decode(data, names).lstrip("\ufeff").rstrip("\0\x1a")  # A power cut leaves NULs; DOS ends with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise Unreadable("found binary data, so the file is damaged or is not text. Save the table as CSV.", line)
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank. Splitting by blocks keeps few of them in memory."""
    start, first = 0, 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")
        yield from ((number, line) for number, line in enumerate(lines, first) if line and not line.isspace())
        start, first = end + 1, first + len(lines)


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
            if len(data) <= MAX_BYTES:
                return data
    except OSError as error:
        raise Unreadable(f"cannot be read ({error.strerror}). Check the path.") from error
    raise Unreadable(f"the file is over the limit of {MAX_BYTES // 2**20} MiB. Split it, or keep fewer rows.")


def _decode(data: bytes, names: Sequence[str]) -> str:
    if wide := _wide_encoding(data):
        return data.decode(wide, errors="replace")  # A damaged character is no digit, so it cannot be misread.
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if data.startswith(codecs.BOM_UTF8):
            return data.decode("utf-8", errors="replace")
    return data.decode(_code_page(data[:_HEAD_BYTES], names), errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # Without a mark, UTF-16 shows by the zero half of each ASCII character.
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(head: bytes, names: Sequence[str]) -> str:
    """Digits are the same in every code page, so the right one is whichever spells the wanted names."""
    wanted = [fold(name) for name in names if not name.isascii()]

    def names_found(page: str) -> int:
        text = fold(head.decode(page, errors="replace"))
        return sum(name in text for name in wanted)

    return max(_CODE_PAGES, key=names_found) if wanted else _CODE_PAGES[0]
