"""The options that `read_recording` and `read_signal` share, and the columns that they give."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from casadi_fim.errors import FimError
from casadi_fim.files.table import Key, Request, Table
from casadi_fim.files.table.request import ANY_CLOCK, Where, as_key, as_keys, as_where, under
from casadi_fim.files.table.sources import OpenTable
from casadi_fim.files.table.table import merged
from casadi_fim.files.timeseries.timeline import Run, Timeline, TimeZero, timeline
from casadi_fim.numerics.values.arrays import positive_number

Column = Key | tuple[Key, Where]  # The pair is for a long table: ("value", {"sensor": "angle"}).
Clock = Key | tuple[Key, Key]  # The pair is a date column and a time column.


@dataclass(frozen=True)
class Selection:
    """A column's cells in the rows that have certain labels."""

    column: Key
    labels: tuple[tuple[Key, str | float], ...]

    def __repr__(self) -> str:
        return repr((self.column, dict(self.labels)))


def is_selection(given: object) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], dict)


def as_column(given: object) -> Key | Selection:
    if isinstance(given, tuple | list) and is_selection(given):
        return Selection(as_key(given[0]), tuple(as_where(given[1]).items()))
    return as_key(given)


@dataclass(frozen=True)
class Reading:
    time: Clock
    time_zero: TimeZero
    time_scale: float | None
    time_format: str | None
    rate: float | None
    run: Run
    where: Where | None
    sheet: Key | None
    decimal: str | None

    def read(
        self,
        source: OpenTable,
        columns: Sequence[Key | Selection],
        optional: Sequence[Key] = (),
        censored: Sequence[Key | Selection | None] = (),
    ) -> Timeline:
        scale = None if self.time_scale is None else positive_number(self.time_scale, "time_scale")
        base = replace(self._request(), optional=tuple(optional))
        assert base.clock is not None
        plain = [column for column in columns if not isinstance(column, Selection)]
        if base.clock in plain and isinstance(base.clock, int):
            raise FimError(f"Column {base.clock} is chosen both as the time and as a value. Positions count from 0.")
        tables = [
            _read_selection(source, base, column, column in censored)
            for column in dict.fromkeys(columns)
            if isinstance(column, Selection)
        ]
        if plain:
            may_be_under = tuple(column for column in plain if column in censored)
            request = replace(base, names=as_keys([*base.names, *plain]), censored=may_be_under)
            tables.append(source.read(request))
        table = tables[0] if len(tables) == 1 else merged(tables, base.clock)
        return timeline(table, base.clock, self.time_zero, scale, self.run)

    def _request(self) -> Request:
        date, clock = self.time if isinstance(self.time, tuple | list) and len(self.time) == 2 else (None, self.time)
        rate = None if self.rate is None else positive_number(self.rate, "rate")
        clock = ANY_CLOCK if clock is None and rate else as_key(clock)
        if rate and clock != ANY_CLOCK:
            raise FimError("Pass either time=, which names a column, or rate=, which times the rows by their count.")
        return Request(
            names=() if rate else (clock,),
            clock=clock,
            date=None if date is None else as_key(date),
            rate=rate,
            where=as_where(self.where),
            decimal=self.decimal,
            time_format=self.time_format,
            sheet=self.sheet,
            keeps_counts=clock != ANY_CLOCK and self.time_scale is not None,
        )


def _read_selection(source: OpenTable, base: Request, selection: Selection, is_censored: bool) -> Table:
    key, where = selection.column, {**base.where, **dict(selection.labels)}
    table = source.read(replace(base, names=(*base.names, key), where=where, censored=(key,) * is_censored))
    renamed: dict[Hashable, Hashable] = {key: selection, under(key): under(selection)}
    return replace(table, columns={renamed.get(old, old): values for old, values in table.columns.items()})
