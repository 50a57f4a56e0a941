"""From a file's bytes to numbered lines."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, cast

from casadi_fim.files.table.names import fold
from casadi_fim.files.table.problems import Unreadable, parsing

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
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open} | {
    b"BZh%d1AY" % k: bz2.open for k in range(1, 10)
}


class Readable(Protocol):
    def read(self, size: int = ..., /) -> Any: ...


def within_limit(size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(f"the file is over the limit of {MAX_BYTES // 2**20} MiB. Split it, or keep fewer rows.")


def read_limited(file: Readable) -> bytes | str:
    """What is left in an open file. A pipe or an archive has no size to check beforehand."""
    blocks, size = [], 0
    while block := file.read(_BLOCK_CHARACTERS):
        blocks.append(block)
        within_limit(size := size + len(block))
    return blocks[0][:0].join(blocks) if blocks else b""


def decompressed(data: bytes) -> bytes:
    for signature, open_compressed in _COMPRESSED.items():
        if data.startswith(signature):
            with parsing("a compressed file"), open_compressed(io.BytesIO(data)) as file:
                return cast(bytes, read_limited(file))
    return data


def as_text(data: bytes | str, names: Sequence[str]) -> str:
    """The text, with every line end as a newline. `names` are the columns that will be looked for."""
    text = data if isinstance(data, str) else _decode(data, names)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # A power cut leaves NULs; DOS ends with Ctrl-Z.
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
