"""Spelling names and numbers in C. Users' names reach the source only through here."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from importlib import resources
from string import Template

import numpy as np

_LONGEST_IDENTIFIER = 40  # With its prefix, about the 63 characters that C99 tells apart.
_PLAIN_BYTES = re.compile(rb"[\w .,:;()\[\]+\-=^%<>']")  # None can end a string or a comment, or form a trigraph.


def fill(template: str, name: str, **parts: object) -> str:
    """A file of the templates folder, where `${name}` and `${NAME}` are the export's prefix."""
    text = (resources.files(__package__) / "templates" / template).read_text(encoding="ascii")
    return Template(text).substitute(parts, name=name, NAME=name.upper())


def string_literal(text: str) -> str:
    """`text` in UTF-8, safe in code and in a comment."""
    characters = [bytes([byte]) for byte in text.encode(errors="replace")]
    return '"' + "".join(c.decode() if _PLAIN_BYTES.match(c) else f"\\{ord(c):03o}" for c in characters) + '"'


def identifiers(names: Sequence[str]) -> list[str]:
    """A different identifier's tail for each name. A name that is one already keeps its spelling."""
    spellings = [_spelling(name) for name in names]
    taken = {name for name, spelling in zip(names, spellings, strict=True) if name == spelling}
    for index, (name, spelling) in enumerate(zip(names, spellings, strict=True)):
        if name != spelling:
            spelling = spelling or str(index)
            while spelling in taken:
                spelling += f"_{index}"
            taken.add(spelling)
            spellings[index] = spelling
    return spellings


def _spelling(name: str) -> str:
    if not re.fullmatch(r"\w*", name, re.ASCII):
        letters = "".join(map(_in_latin, unicodedata.normalize("NFKD", name)))
        name = re.sub(r"\W+", "_", letters, flags=re.ASCII).strip("_")
    return name[:_LONGEST_IDENTIFIER]


def _in_latin(character: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        letter = greek[2].replace("LAMDA", "LAMBDA")
        return letter.lower() if greek[1] == "SMALL" else letter.title()
    return "" if unicodedata.combining(character) else character


def array(declaration: str, values: np.ndarray) -> str:
    """A definition with every digit of `values`. C has no empty arrays, so none become one zero."""
    entries = [repr(value) for value in values.ravel().tolist()] or ["0"]
    lines = textwrap.wrap(", ".join(entries), 116, break_long_words=False, break_on_hyphens=False)
    return f"{declaration}[{len(entries)}] = {{\n" + "".join(f"    {line}\n" for line in lines) + "};\n"
