"""From time stamps to seconds since 1970, or since the first midnight."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np

from casadi_fim.files.table.problems import Unreadable, quoted
from casadi_fim.numerics.values.arrays import Array

DAY = 86400.0
TIME_OF_DAY = "time of day"

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_HALF_DAY = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_ZONE = r"(?: ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?))?"
_SECONDS = r"(?P<second>[0-5]?\d)(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = re.compile(
    rf"(?:(?P<days>\d{{1,5}}) days?,? )?(?P<hour>\d{{1,6}}):(?P<minute>[0-5]?\d)(?::{_SECONDS})?{_HALF_DAY}{_ZONE}",
    re.ASCII,
)
_DATES = [
    re.compile(rf"{_WEEKDAY}{pattern}(?:(?:t|_|,? | - )(?P<time>.+))?", re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.?[-/ ]?(?P<month>[a-z]{3,9})\.?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[-/ ](?P<day>\d\d?),?[-/ ](?P<year>\d{4})",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",  # No country puts the month first between points.
        r"(?P<either>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
    )
]
_YEAR_LAST = re.compile(r"([a-z]{3} [a-z]{3} \d\d?) (\d\d:[\d:.]+) (\d{4})")  # As C's ctime writes it.
_LIKE_A_STAMP = re.compile(r"\d:\d|\d[-/.]\w+[-/.]\d|[a-z]{3}.? \d\d?,? \d{4}|\d [a-z]{3,9} \d", re.IGNORECASE)


def looks_like_a_stamp(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_LIKE_A_STAMP.search(cell) and (cell[:1].isdigit() or _date_match(cell)))


def stamp_seconds(cells: Sequence[str], lines: Sequence[int | None], time_format: str | None) -> tuple[Array, str]:
    """The seconds of each cell, and the kind of stamp that they all are. A clock with no date may pass midnight."""
    reader = _Reader(cells, time_format)
    values, first_kind = np.empty(len(cells)), ""
    for row, (cell, line) in enumerate(zip(cells, lines, strict=True)):
        try:
            values[row], kind = reader.seconds(cell)
        except (ValueError, KeyError, OverflowError, re.error):
            raise Unreadable(_not_a_time(cell, time_format), line) from None
        if kind != (first_kind := first_kind or kind):
            raise Unreadable(
                f"{quoted(cell)} is a {kind}, but each earlier time is a {first_kind}. Use one form.", line
            )
    if first_kind == TIME_OF_DAY and values.max() <= DAY:
        values[1:] += DAY * np.cumsum(np.diff(values) < -DAY / 2)
    return values, first_kind


def _not_a_time(cell: str, time_format: str | None) -> str:
    if time_format:
        return f"{quoted(cell)} does not fit time_format={time_format!r}, which takes the codes of Python's strptime."
    return (
        f"{quoted(cell)} is no time, or could be read in two ways. Write times as numbers, 14:05:00.5 or "
        "2024-03-01T14:05:00.5, or state their form, as in time_format='%d/%m/%Y %H:%M' or '%M:%S'."
    )


def _tidy(cell: str) -> str:
    cell = " ".join(cell.lower().split())
    return f"{match[1]} {match[3]} {match[2]}" if (match := _YEAR_LAST.fullmatch(cell)) else cell


def _date_match(cell: str) -> re.Match[str] | None:
    return next((match for pattern in _DATES if (match := pattern.fullmatch(cell))), None)


class _Reader:
    def __init__(self, cells: Sequence[str], time_format: str | None) -> None:
        self._format = time_format
        self._day_first = None if time_format else _day_comes_first(cells)

    def seconds(self, cell: str) -> tuple[float, str]:
        if self._format:
            moment = datetime.strptime(re.sub(r"([.,]\d{6})\d+", r"\1", cell.strip()), self._format)
            if not re.search("%[djxcb]", self._format):
                return (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds(), TIME_OF_DAY
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), "date"
        cell = _tidy(cell)
        if (match := _date_match(cell)) is None:
            return _time(cell, follows_a_date=False)[0], TIME_OF_DAY
        seconds, has_zone = _time(match["time"], follows_a_date=True) if match["time"] else (0.0, False)
        return self._days(match.groupdict()) * DAY + seconds, "date with a zone" if has_zone else "date without a zone"

    def _days(self, parts: dict[str, str]) -> int:
        if "either" in parts:
            if self._day_first is None:
                raise ValueError
            day, month = (parts["either"], parts["other"])[:: 1 if self._day_first else -1]
        else:
            day, month = parts["day"], parts["month"]
        year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
        return (date(year, int(month) if month.isdigit() else _MONTHS[month], int(day)) - date(1970, 1, 1)).days


def _day_comes_first(cells: Sequence[str]) -> bool | None:
    """Only a day past the twelfth shows what 01/02/2024 means."""
    if not _DATES[-1].fullmatch(_tidy(cells[0])):
        return None
    for cell in cells:
        if (match := _DATES[-1].fullmatch(_tidy(cell))) and max(int(match["either"]), int(match["other"])) > 12:
            return int(match["either"]) > 12
    return None


def _time(text: str, follows_a_date: bool) -> tuple[float, bool]:
    """The seconds, and whether a zone was given. By itself, 12:30 may be hours or minutes."""
    match = _TIME.fullmatch(text)
    if match is None or not (match["second"] or match["half"] or follows_a_date):
        raise ValueError
    hour = int(match["hour"])
    if hour > (12 if match["half"] else 24 if follows_a_date else hour):
        raise ValueError
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    whole = 86400 * int(match["days"] or 0) + 3600 * hour + 60 * int(match["minute"]) + int(match["second"] or 0)
    if offset := re.search(r"([+-])(\d\d):?(\d\d)?", match["zone"] or ""):
        whole -= int(offset[1] + "1") * (3600 * int(offset[2]) + 60 * int(offset[3] or 0))
    return whole + float("0." + (match["fraction"] or match["milli"] or "0")), bool(match["zone"])
