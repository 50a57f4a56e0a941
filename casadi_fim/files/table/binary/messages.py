"""The numbers within a ROS message, by paths such as `pose/position/x`, `position[0]` or `transforms[cart]`."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

_MOST_LISTED = 16  # Entries of an array; an image has millions.


@lru_cache(maxsize=1024)
def _steps(path: str) -> tuple[str, ...]:
    return tuple(inside or outside for inside, outside in re.findall(r"\[([^\]]+)\]|([^/.\[\]]+)", path))


def _fields(message: Any) -> list[str]:
    """Without the message's type and constants, which are in capitals."""
    names = getattr(message, "__dataclass_fields__", ())
    return [name for name in names if not name.startswith("__") and not (name.isupper() and len(name) > 1)]


def _is_time(value: Any) -> bool:
    return hasattr(value, "sec") and hasattr(value, "nanosec")


def _joints(message: Any) -> list[str]:
    names = getattr(message, "name", None) or getattr(message, "joint_names", None)
    return names if isinstance(names, list) else []


def _subject(message: Any) -> str:
    """What a message, or an entry of its list, says that it is about."""
    names = (getattr(message, field, None) for field in ("child_frame_id", "name", "key"))
    frame = getattr(getattr(message, "header", None), "frame_id", "")
    return next((name for name in (*names, frame) if isinstance(name, str) and name), "").lstrip("/")


def _labels(entries: Any, joints: list[str]) -> list[str]:
    """A name for each of a list's entries, or none."""
    if len(joints) == len(entries):
        return joints
    subjects = [_subject(entry) for entry in entries] if isinstance(entries, list) else []
    return subjects if all(subjects) and len(set(subjects)) == len(subjects) else []


def bodies(message: Any) -> tuple[str, ...] | None:
    """The joints or frames that it lists, if it is of a kind that several nodes publish on one topic."""
    if any(isinstance(getattr(message, field, None), list) for field in ("name", "joint_names", "transforms")):
        return tuple(_joints(message) or map(_subject, getattr(message, "transforms", ())))
    return None


class Field(NamedTuple):
    value: float
    subject: str  # The last joint or frame on the way to it, or empty.


def field_at(message: Any, path: str) -> Field | None:
    """None if the path leads to no number. Names are looked up in each message, as their order may change."""
    steps, joints, value, subject = _steps(path), _joints(message), message, _subject(message)
    if len(steps) == 2 and steps[0] in joints:  # As PlotJuggler writes it: elbow/position.
        steps = steps[::-1]
    for step in steps:
        if isinstance(value, list | np.ndarray):
            labels = _labels(value, joints)
            names = [label.lstrip("/") for label in labels or joints]
            name = step.lstrip("/")
            index = int(step) if step.isdecimal() else names.index(name) if name in names else len(value)
            if index >= len(value):
                return None
            value, subject = value[index], labels[index] if labels else subject
        elif step in getattr(value, "__dataclass_fields__", ()):
            value = getattr(value, step)
        elif value is not message or step.lstrip("/") != subject:  # As in /odom[cart]/pose.
            return None
    if _fields(value) == ["data"]:  # The messages of std_msgs wrap one value.
        value = value.data
    if _is_time(value):
        return Field((value.sec * 10**9 + value.nanosec) / 10**9, subject)
    return Field(float(value), subject) if isinstance(value, int | float | np.number | np.bool_) else None


def field_names(message: Any, joints: list[str] | None = None) -> Iterator[str]:
    joints = _joints(message) if joints is None else joints
    for name in _fields(message):
        value = getattr(message, name)
        members = [(name, value)]
        if isinstance(value, list | np.ndarray):
            labels = _labels(value, joints) or map(str, range(_MOST_LISTED))
            members = [(f"{name}[{label}]", entry) for label, entry in zip(labels, value, strict=False)]
        for path, member in members:
            if isinstance(member, int | float | np.number | np.bool_) or _is_time(member):
                yield path
            else:
                yield from (f"{path}/{inner}" for inner in field_names(member, joints))
