"""Finding the wanted columns among a header's cells."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

from casadi_fim.files.table.problems import NoSuchColumns, Unreadable, listed, quoted
from casadi_fim.files.table.request import ANY_CLOCK, Key, Request

_BRACKETED_UNIT = re.compile(r"([^(\[]+)[(\[](.*)[)\]]", re.DOTALL)
_TRAILING_UNIT = re.compile(r"([^/]*[^/\s])(?:\s*/\s*| in |, )([^/\s][^\s]{0,11})")  # time/s, time in s
_LAST_WORD = re.compile(r"(.+?)(?:[_ .-]|(?<=[a-z])(?=[A-Z]))([^\W\d_]+)")  # time_ms, TimeUS
_PATH = re.compile(r"/.*|[^\W\d]\w*(?:\[\d+\])?(?:\.[^\W\d]\w*(?:\[\d+\])?)+", re.DOTALL)
_UNIT_SPELLINGS = {
    1e-12: "ps",
    1e-9: "ns nsec nanos nanosecond",
    1e-6: "us \u03bcs usec micros microsecond",
    1e-3: "ms msec millis millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
    604800.0: "week",
    31557600.0: "yr year",
}
_SECONDS = {name: size for size, names in _UNIT_SPELLINGS.items() for name in names.split()}
# From the likeliest: a log may hold an elapsed time beside a time stamp.
_CLOCK_NAMES = (
    {"time"},
    {"xvalue", "x-axis", "tout", "elapsed", "elapsedtime", "relativetime", "second", "seconds"},
    {"timestamp", "datetime", "date/time", "date&time", "date-time", "millis", "micros"},
)


def fold(name: str) -> str:
    """Drop what people do not count as part of a name: case, spaces, underscores and a spreadsheet's apostrophe."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()).strip("'")


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None for any other text."""
    unit = fold(unit).strip(".")
    return _SECONDS.get(unit) or (_SECONDS.get(unit[:-1]) if unit.endswith("s") else None)


def split_unit(cell: str) -> tuple[str, str]:
    """`"Time (s)"` and `"Time/s"` are `("Time", "s")`. The unit is empty where there is none."""
    plain = unicodedata.normalize("NFKC", cell).strip()
    match = _BRACKETED_UNIT.fullmatch(plain) or _TRAILING_UNIT.fullmatch(plain)
    if match and ", " in match[1]:  # As in "Temp, °C (serial number)".
        match = _TRAILING_UNIT.fullmatch(match[1].strip()) or match
    return (match[1].strip(), match[2].strip()) if match else (cell.strip(), "")


def split_time_unit(cell: str) -> tuple[str, str]:
    """A time column's unit may also be its last word, as in `time_ms`, or its whole name, as in `hours`."""
    name, unit = split_unit(cell)
    if unit:
        return name, unit
    if (match := _LAST_WORD.fullmatch(name)) and seconds_in(match[2]):
        return match[1], match[2]
    return name, name if len(name) > 1 and seconds_in(name) else ""


def _without_brackets(cell: str) -> str:
    """`T (K)` is surely T, but `T/T0` only if nothing else is."""
    match = _BRACKETED_UNIT.fullmatch(unicodedata.normalize("NFKC", cell).strip())
    return (match[1] if match else cell).strip()


def _last_part(cell: str) -> str:
    """Of a path such as `/arm/angle` or `field.angle`."""
    cell = cell.strip()
    return re.split(r"[/.]", re.sub(r"[/.]data$", "", cell))[-1] if _PATH.fullmatch(cell) else ""


def _ends_with(cell: str, name: str) -> bool:
    return cell.strip().endswith((f"/{name.strip()}", f".{name.strip()}")) and bool(_PATH.fullmatch(cell.strip()))


# Pairs of (how to read a wanted name, how to read a cell), from the strictest to the loosest.
_SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str.strip, str.strip),
    (str.strip, _without_brackets),
    (fold, fold),
    (fold, lambda cell: fold(_without_brackets(cell))),
    (str.strip, lambda cell: split_unit(cell)[0]),
    (fold, lambda cell: fold(split_unit(cell)[0])),
    (str.strip, _last_part),
)


def match_names(keys: Sequence[Key], cells: Sequence[str], clock: Key | None = None) -> dict[Key, list[int]]:
    """The columns that each key could mean. A column that one name matches closely is not offered to another."""
    names = [key for key in keys if isinstance(key, str)]
    found: dict[Key, list[int]] = {}
    for spell_name, spell_cell in _SPELLINGS:
        if len(found) == len(names):
            break
        free: dict[str, list[int]] = {}
        for index in _free(cells, found):
            free.setdefault(spell_cell(cells[index]), []).append(index)
        found |= {name: free[spell_name(name)] for name in names if name not in found and spell_name(name) in free}
    for name in names:
        is_partial_path = name not in found and ("." in name or "/" in name)
        if is_partial_path and (ends := [index for index in _free(cells, found) if _ends_with(cells[index], name)]):
            found[name] = ends
    found |= {key: [key] for key in keys if isinstance(key, int) and key < len(cells)}
    if clock == ANY_CLOCK and clock in names and clock not in found and (clocks := _usual_clocks(cells, found)):
        found[clock] = clocks
    return found


def _free(cells: Sequence[str], found: Mapping[Key, list[int]]) -> list[int]:
    taken = {index for indices in found.values() for index in indices}
    return [index for index, cell in enumerate(cells) if index not in taken and cell.strip()]


def _usual_clocks(cells: Sequence[str], found: Mapping[Key, list[int]]) -> list[int]:
    bare = {index: split_time_unit(_last_part(cells[index]) or cells[index])[0] for index in _free(cells, found)}
    for names in _CLOCK_NAMES:
        if clocks := [index for index, name in bare.items() if names & {fold(name), fold(cells[index])}]:
            return clocks
    return [index for index, name in bare.items() if name == "t"]  # T is more often a temperature.


def require_columns(request: Request, cells: Sequence[str], found: Mapping[Key, object], line: int | None) -> None:
    if absent := [key for key in request.required if key not in found]:
        kind = "is at position" if all(isinstance(key, int) for key in absent) else "is named"
        no_clock = " If there is no time column, pass rate=." if request.clock in absent else ""
        raise NoSuchColumns(
            f"no column {kind} {listed(absent)}. The columns found are {listed([c for c in cells if c.strip()])}. "
            f"Choose the columns to read by name, or by position from 0.{no_clock}",
            line,
        )


def single_columns(cells: Sequence[str], found: Mapping[Key, list[int]], line: int | None) -> dict[Key, int]:
    """Each key's column, once it is plain that no name has two and that no two names share one."""
    owners: dict[int, str] = {}
    for key, indices in found.items():
        if len(indices) > 1:
            places = " and ".join(f"{index + 1} ({quoted(cells[index])})" for index in indices[:5])
            choices = " or ".join(map(str, indices[:5]))
            raise Unreadable(
                f"{key!r} could be columns {places}. Choose by whole name, or by position from 0: {choices}.",
                line,
            )
        if isinstance(key, str) and owners.setdefault(indices[0], key) != key:
            cause = f"column {quoted(cells[indices[0]])} could be {owners[indices[0]]!r} or {key!r}"
            raise Unreadable(f"{cause}. Give each a column with its exact name.", line)
    return {key: indices[0] for key, indices in found.items()}


def streams(
    request: Request,
    cells: Sequence[str],
    found: Mapping[Key, list[int]],
    line: int | None,
    own_clock: Callable[[int, list[int]], int | None],
) -> list[dict[Key, int]]:
    """The columns, in a group for each clock. `own_clock` picks a column's clock where the table has several."""
    clock = request.clock
    if clock is None or len(found.get(clock, ())) < 2:
        return [single_columns(cells, found, line)]
    others = single_columns(cells, {key: indices for key, indices in found.items() if key != clock}, line)
    shared = {key: index for key, index in others.items() if key in request.where or key == request.date}
    groups: dict[int, dict[Key, int]] = {}
    for key, index in others.items():
        if key not in shared:
            if (own := own_clock(index, found[clock])) is None:
                return [single_columns(cells, found, line)]
            groups.setdefault(own, {clock: own, **shared})[key] = index
    return list(groups.values()) or [single_columns(cells, found, line)]
