"""Reading XML that anyone may have written: no entities, and a bounded size and depth."""

import codecs
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from casadi_fim.errors import FimError
from casadi_fim.files.paths import FilePath, as_path

MAX_BYTES = 64 * 2**20
MAX_ELEMENTS = 1_000_000
MAX_DEPTH = 200

_WIDE = (  # UTF-32 comes first, since it begins as UTF-16 does.
    ("utf-32-le", (codecs.BOM_UTF32_LE, b"<\0\0\0")),
    ("utf-32-be", (codecs.BOM_UTF32_BE, b"\0\0\0<")),
    ("utf-16-le", (codecs.BOM_UTF16_LE, b"<\0")),
    ("utf-16-be", (codecs.BOM_UTF16_BE, b"\0<")),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
_COMMENT = re.compile(rb"<!--.*?(?:-->|\Z)", re.DOTALL)
_TO_ASCII = bytes(range(128)) + b"?" * 128
_DECLARATION = re.compile(r"(\s*)<\?xml\s[^>]*\?>")


def read_xml(path: FilePath) -> ElementTree.Element:
    """The elements of a file that `checked_xml` accepts, without their text. Names keep their prefixes as written."""
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.Parse(checked_xml(path), True)
    return builder.close()


def checked_xml(path: FilePath) -> str:
    """The text of a well-formed file, declared as UTF-8 and with its line numbers kept: safe to hand to any parser."""
    file = as_path(path)
    text = _decode(_read(file), file).lstrip("\ufeff").rstrip("\0\x1a")
    if found := _DECLARATION.match(text):
        text = "\n" * found[0].count("\n") + text[found.end() :]
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _check(text, file)
    return text


def _read(file: Path) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise FimError(f"{file} cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise FimError(f"{file} is over the limit of {MAX_BYTES // 2**20} MiB for XML. Check that it is a model.")
    return data


def _decode(data: bytes, file: Path) -> str:
    """The bytes outrank the declaration, which editors leave as it was when they save in another encoding."""
    declared = found[1].decode() if (found := _DECLARED.match(data)) else "utf-8"
    encodings = [name for name, starts in _WIDE if data.startswith(starts)][:1] or ["utf-8", declared]
    for encoding in encodings:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
        except (LookupError, ValueError):
            raise FimError(f"{file} declares the unknown encoding {encoding}. Save it as UTF-8.") from None
    # A comment typed in some code page changes nothing, whereas a guess at a name's spelling would.
    data = _COMMENT.sub(lambda comment: comment[0].translate(_TO_ASCII), data)
    try:
        return data.decode(encodings[0])
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FimError(f"{file}, line {line}: this is not {encodings[-1]} text. Save the file as UTF-8.") from None


def _check(text: str, file: Path) -> None:
    parser = expat.ParserCreate()
    depth = elements = 0

    def refusal(cause: str) -> FimError:
        return FimError(f"{file}, line {parser.CurrentLineNumber}: {cause}")

    def doctype(name: str, system: str | None, public: str | None, has_declarations: int) -> None:
        if system or public or has_declarations:
            raise refusal("a DOCTYPE can define entities or load other files, so it is not read. Remove it.")

    def start(*_: object) -> None:
        nonlocal depth, elements
        depth, elements = depth + 1, elements + 1
        if depth > MAX_DEPTH:
            raise refusal(f"elements are nested more than {MAX_DEPTH} deep. Check that the file is a model.")
        if elements > MAX_ELEMENTS:
            raise refusal(f"there are more than {MAX_ELEMENTS:,} elements. Check that the file is a model.")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler, parser.StartElementHandler, parser.EndElementHandler = doctype, start, end
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code).replace("not well-formed (invalid token)", "a character out of place")
        raise FimError(f"{file}, line {error.lineno}: this is not well-formed XML ({cause}). Mend the file.") from None
    except UnicodeError:
        raise FimError(f"{file} holds characters that XML does not allow. Save it as UTF-8.") from None
