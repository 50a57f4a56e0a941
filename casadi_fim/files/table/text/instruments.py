"""What instruments and serial monitors add to a table."""

import re
from collections.abc import Sequence

import numpy as np

from casadi_fim.files.table.collector import Sampling
from casadi_fim.files.table.problems import Unreadable
from casadi_fim.files.table.stamps import stamp_seconds
from casadi_fim.files.table.text.dialect import Lines
from casadi_fim.numerics.values.arrays import Array

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_RIGOL = re.compile(rf"\bStart,Increment,*\n[^\n]*?,({_NUMBER}),({_NUMBER}),*$", re.MULTILINE)
# LabVIEW and Yokogawa give a value for each channel. Later Rigols write "tInc = 1e-05".
_STARTS, _INTERVALS = "X0|HOffset", "Delta_X|HResolution"
_STAMP = r"(?:\d{4}-\d\d-\d\d )?\d\d:\d\d:\d\d(?:[.:]\d+)?"
# The Arduino IDE, PlatformIO, and terminals such as Tera Term and minicom.
_PREFIX = re.compile(rf"^(?:({_STAMP}) -?>|\[({_STAMP})\]) ?", re.MULTILINE)
_PAIR = re.compile(rf"([^\W\d][\w.]*) ?[:=] ?({_NUMBER}|nan)(?![\w.:])")


def stated_sampling(lines: Lines) -> Sampling | None:
    """The first time and the interval, if a known instrument's header gives one of each for all its channels."""
    head = "\n".join(line for _, line in lines[:100]).replace('"', "")
    if rigol := _RIGOL.search(head):
        starts, intervals = {float(rigol[1])}, {float(rigol[2])}
    else:
        starts, intervals = _settings(head, _STARTS, "t0"), _settings(head, _INTERVALS, "tInc")
    if len(intervals) != 1 or len(starts) > 1 or not 0 < min(intervals) < np.inf:
        return None
    return Sampling(starts.pop() if starts else 0.0, intervals.pop())


def _settings(head: str, row_names: str, assigned_name: str) -> set[float]:
    if row := re.search(rf"^(?:{row_names})([\t,;])(.*)", head, re.MULTILINE):
        return {float(number) for number in re.findall(_NUMBER, row[2] if row[1] == "," else row[2].replace(",", "."))}
    return {
        float(number) for number in re.findall(rf"\b{assigned_name} ?= ?({_NUMBER}) ?s?(?:,|$)", head, re.MULTILINE)
    }


def without_prefixes(text: str, lines: Lines) -> tuple[str, dict[int, str]]:
    """The text that a serial monitor received, and the time at which each line arrived."""
    if 2 * sum(bool(_PREFIX.match(line)) for _, line in lines) <= len(lines):
        return text, {}
    matches = enumerate(map(_PREFIX.match, text.split("\n")), 1)
    return _PREFIX.sub("", text), {number: match[1] or match[2] for number, match in matches if match}


def unit_shown_by_arrivals(clock: Array, arrivals: Sequence[str]) -> str:
    """A sketch seldom says that it prints `millis()`, but its clock then runs 1000 times as fast as the monitor's."""
    try:
        elapsed = np.ptp(stamp_seconds(arrivals, [None] * len(arrivals), None)[0]) if arrivals else 0
    except Unreadable:
        return ""
    pace = np.ptp(clock) / elapsed if elapsed else 1
    return "us" if 3e5 < pace < 3e6 else "ms" if 300 < pace < 3000 else ""


def labelled_values(line: str) -> dict[str, str]:
    """The values in a line such as `angle:0.1, torque:2`, the form that serial plotters take."""
    return dict(_PAIR.findall(line))
