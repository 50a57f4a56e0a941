"""Finding the wanted names among a header's cells."""

import re
import unicodedata
from collections.abc import Callable, Sequence

_WITH_UNIT = re.compile(r"([^(\[]+)[(\[](.*)[)\]]", re.DOTALL)


def fold(name: str) -> str:
    """Drop what people do not count as part of a name: case, spaces, underscores and a spreadsheet's apostrophe."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()).strip("'")


def split_unit(cell: str) -> tuple[str, str]:
    """`"Time (s)"` is `("Time", "s")`. The unit is empty where there is none."""
    match = _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", cell).strip())
    return (match[1].strip(), match[2].strip()) if match else (cell.strip(), "")


# Pairs of (how to read a wanted name, how to read a cell), from the strictest to the loosest.
_SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, lambda cell: split_unit(cell)[0]),
    (fold, fold),
    (fold, lambda cell: fold(split_unit(cell)[0])),
)


def match_names(names: Sequence[str], cells: Sequence[str]) -> dict[str, list[int]]:
    """The columns that each name could mean. A column that one name matches closely is not offered to another."""
    found: dict[str, list[int]] = {}
    for spell_name, spell_cell in _SPELLINGS:
        taken = {index for indices in found.values() for index in indices}
        free: dict[str, list[int]] = {}
        for index, cell in enumerate(cells):
            if index not in taken and cell.strip():
                free.setdefault(spell_cell(cell), []).append(index)
        found |= {name: free[spell_name(name)] for name in names if name not in found and spell_name(name) in free}
    return found
