"""What is wanted from a table, and what the user says of it that the table does not."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from casadi_fim.errors import FimError

Key = str | int  # A column's name, or its position from 0.
Where = Mapping[str, str | float] | Mapping[int, str | float] | Mapping[Key, str | float]

ANY_CLOCK = "time"  # Also stands for the other usual names of a time column.


@dataclass(frozen=True)
class Request:
    names: tuple[Key, ...]  # The clock is among them, unless there is a `rate`.
    optional: tuple[Key, ...] = ()
    clock: Key | None = None  # The one column that may hold time stamps.
    date: Key | None = None  # Goes before the clock's time of day.
    rate: float | None = None  # Of the rows; the clock is then made, not read.
    where: Mapping[Key, str | float] = field(default_factory=dict)
    censored: tuple[Key, ...] = ()  # May hold `<0.05` or `BLQ`. Such cells are marked in a column `under(key)`.
    decimal: str | None = None
    time_format: str | None = None
    sheet: Key | None = None
    keeps_counts: bool = False  # A clock that counts samples is not multiplied by the interval in the header.

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FimError(f"decimal must be '.', ',' or None, not {self.decimal!r}.")
        if not isinstance(self.time_format, str | None):
            raise FimError(f"time_format must be text such as '%d/%m/%Y %H:%M', not {self.time_format!r}.")

    @property
    def required(self) -> list[Key]:
        return list(dict.fromkeys([*self.names, *([] if self.date is None else [self.date]), *self.where]))

    @property
    def keys(self) -> list[Key]:
        return list(dict.fromkeys([*self.required, *self.optional]))


def under(key: Hashable) -> tuple[Hashable, str]:
    return key, "under its limit"


def as_key(given: object) -> Key:
    if isinstance(given, str) and given.strip():
        return given
    if isinstance(given, int | np.integer) and not isinstance(given, bool) and given >= 0:
        return int(given)
    raise FimError(f"A column is chosen by its name, such as 'time', or by its position from 0, not by {given!r:.60}.")


def as_keys(given: Iterable[object]) -> tuple[Key, ...]:
    return tuple(dict.fromkeys(map(as_key, given)))


def as_where(given: object) -> dict[Key, str | float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(v, str | int | float | np.number) for v in given.values()):
        raise FimError(f"where must give one value for a column, such as {{'subject': 3}}, not {given!r:.60}.")
    return {as_key(key): value for key, value in given.items()}
