"""Columns from named arrays: a DataFrame's, a dict's, or a file's variables."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casadi_fim.files.table.collector import Cells, Collector
from casadi_fim.files.table.names import match_names, require_columns, split_time_unit, split_unit, streams
from casadi_fim.files.table.problems import Unreadable
from casadi_fim.files.table.request import ANY_CLOCK, Key, Request
from casadi_fim.files.table.table import Origin, Table, merged

_MAX_COLUMNS = 1000  # A wider matrix is an image or the like, not a log.
MAX_DEPTH = 8


@dataclass(frozen=True)
class Unusable:
    """Stands for a variable that cannot be read, which matters only if it is asked for."""

    reason: str


Variables = Sequence[tuple[str, np.ndarray | Unusable]]


def variables_in_memory(source: Any) -> Variables | None:
    """None for what is no collection of arrays. No DataFrame library is imported."""
    if hasattr(source, "to_frame") and not hasattr(source, "columns"):
        source = source.to_frame()
    if isinstance(source, Mapping | np.ndarray):
        return list(flattened("", source))
    if hasattr(source, "iloc"):
        columns = [(_label(name), _array(source.iloc[:, k])) for k, name in enumerate(source.columns)]
        return columns + _index_columns(source.index, [name for name, _ in columns])
    if (names := getattr(source, "column_names", None) or getattr(source, "columns", None)) is not None:
        return [(str(name), _array(source[name])) for name in names]
    return None


def flattened(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray | Unusable]]:
    """The arrays within nested dicts and records, under names such as `log.angle`."""
    fields = value.keys() if isinstance(value, Mapping) else getattr(getattr(value, "dtype", None), "names", None)
    if fields is None or depth > MAX_DEPTH:
        yield name, value if isinstance(value, Unusable) else _array(value)
        return
    for field in fields:
        try:
            member = value[field]
        except ValueError:  # An open .npz file refuses to unpickle.
            member = Unusable("holds Python objects, which would have to be unpickled")
        yield from flattened(f"{name}.{field}" if name else str(field), member, depth + 1)


def _label(name: object) -> str:
    """Of two levels, the second is usually the unit."""
    if isinstance(name, tuple) and len(name) == 2:
        return f"{name[0]} ({name[1]})" if name[1] else str(name[0])
    return str(name)


def _index_columns(index: Any, names: Sequence[str]) -> list[tuple[str, np.ndarray | Unusable]]:
    """An index with no name is the time, unless it holds whole numbers, which may only count the rows."""
    columns = []
    for level, name in enumerate(index.names):
        values = _array(index.get_level_values(level))
        if name is not None and str(name) not in names:
            columns.append((str(name), values))
        elif name is None and isinstance(values, np.ndarray) and values.dtype.kind not in "iu":
            columns.append(("index" if match_names([ANY_CLOCK], names, ANY_CLOCK) else ANY_CLOCK, values))
    return columns


def _array(value: Any) -> np.ndarray | Unusable:
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        return np.asarray(value, dtype="datetime64[ns]")
    if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
    try:
        return np.asarray(value.full() if hasattr(value, "full") else value)
    except (ValueError, TypeError):
        return Unusable("is not a regular array")


def read_arrays(variables: Variables, origin: Origin, request: Request) -> Table:
    columns = list(_columns(variables, _length_of_clock(variables, request)))
    names = [name for name, _ in columns]
    found = match_names(request.keys, names, request.clock)
    require_columns(request, names, found, None)
    groups = streams(request, names, found, None, lambda column, clocks: _sibling(names, column, clocks))
    tables = [_read(origin, request, {key: columns[k] for key, k in places.items()}) for places in groups]
    return tables[0] if len(tables) == 1 else merged(tables, request.clock)


def _length_of_clock(variables: Variables, request: Request) -> int | None:
    if not isinstance(request.clock, str):
        return None
    found = match_names([request.clock], [name for name, _ in variables], request.clock).get(request.clock, [])
    clock = variables[found[0]][1] if len(found) == 1 else None
    return clock.size if isinstance(clock, np.ndarray) else None


def _columns(variables: Variables, length: int | None) -> Iterator[tuple[str, np.ndarray | Unusable]]:
    """A matrix `q` gives `q[0]`, `q[1]` and so on. Its samples run along the axis that is as long as the clock."""
    single = []
    for name, array in variables:
        if isinstance(array, Unusable) or array.size <= 1:
            single.append((name, array if isinstance(array, Unusable) else array.ravel()))
        elif (array := array.squeeze()).ndim == 1:
            yield name or "[0]", array
        elif array.ndim == 2 and min(array.shape) <= _MAX_COLUMNS:
            is_long = not name or (len(array) == length if length in array.shape else len(array) >= array.shape[1])
            yield from ((f"{name}[{k}]", column) for k, column in enumerate(array.T if is_long else array))
        else:
            single.append((name, Unusable(f"has shape {array.shape}, which is neither a column nor a set of columns")))
    yield from single  # Last, so that a stored rate or title takes up no position.


def _sibling(names: Sequence[str], column: int, clocks: list[int]) -> int | None:
    """Of structs that each have a time, a variable goes by its own."""
    structs = [names[clock][: names[clock].rfind(".") + 1] for clock in clocks]
    shared = [len(struct) if names[column].startswith(struct) else -1 for struct in structs]
    return clocks[shared.index(max(shared))] if shared.count(max(shared)) == 1 and max(shared) >= 0 else None


def _read(origin: Origin, request: Request, chosen: Mapping[Key, tuple[str, np.ndarray | Unusable]]) -> Table:
    arrays = {}
    for key, (name, array) in chosen.items():
        if isinstance(array, Unusable):
            raise Unreadable(f"{name!r} {array.reason}. Save it as a plain array of numbers.")
        arrays[key] = array
    count = max(map(len, arrays.values()))
    if any(len(array) != count and (len(array) != 1 or key == request.clock) for key, array in arrays.items()):
        lengths = ", ".join(f"{chosen[key][0]!r} has {len(array)}" for key, array in arrays.items())
        raise Unreadable(f"the columns must have one value for each time, but {lengths}.")
    cells = {key: _cells(chosen[key][0], np.broadcast_to(array, count), request) for key, array in arrays.items()}
    collector = Collector(origin, request)
    collector.add(cells, range(count))
    units = {key: (split_time_unit if key == request.clock else split_unit)(chosen[key][0])[1] for key in chosen}
    kinds = {arrays[key].dtype.kind for key in (request.clock, request.date) if key in arrays}
    if request.clock in units and kinds & {"m", "M"}:
        units[request.clock] = "s"
    table = collector.table(units, None)
    return replace(table, has_time_stamps=True) if "M" in kinds else table


def _cells(name: str, array: np.ndarray, request: Request) -> Cells:
    kind = array.dtype.kind
    if kind in "mM":
        return (array - np.datetime64(0, "s") if kind == "M" else array) / np.timedelta64(1, "s")
    if kind in "OUST":
        return [cell_text(value, request.decimal) for value in array.tolist()]
    if kind not in "biuf":
        raise Unreadable(f"{name!r} holds {array.dtype} values, not real numbers.")
    if (infinite := np.flatnonzero(np.isinf(array))).size:
        raise Unreadable(f"{name!r} is infinite. NaN marks a missing value.", int(infinite[0]))
    return array.astype(float)


def cell_text(value: object, decimal: str | None) -> str:
    """A cell of any type, as the text readers take it."""
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
