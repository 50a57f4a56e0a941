"""The numbers within a ROS message, by paths such as `pose/position/x`, `position[0]` or `position[elbow]`."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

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


def field_value(message: Any, path: str) -> float | None:
    """None if the path leads to no number. Joints are looked up in each message, as their order may change."""
    steps, joints, value = _steps(path), _joints(message), message
    if len(steps) == 2 and steps[0] in joints:  # As PlotJuggler writes it: elbow/position.
        steps = steps[::-1]
    for step in steps:
        if isinstance(value, list | np.ndarray):
            index = int(step) if step.isdecimal() else joints.index(step) if step in joints else len(value)
            value = value[index] if index < len(value) else None
        else:
            value = getattr(value, step) if step in getattr(value, "__dataclass_fields__", ()) else None
    if _fields(value) == ["data"]:  # The messages of std_msgs wrap one value.
        value = value.data
    if _is_time(value):
        return (value.sec * 10**9 + value.nanosec) / 10**9
    return float(value) if isinstance(value, int | float | np.number | np.bool_) else None


def field_names(message: Any, joints: list[str] | None = None) -> Iterator[str]:
    joints = _joints(message) if joints is None else joints
    for name in _fields(message):
        value = getattr(message, name)
        members = [(name, value)]
        if isinstance(value, list | np.ndarray):
            labels = joints if len(joints) == len(value) else map(str, range(_MOST_LISTED))
            members = [(f"{name}[{label}]", entry) for label, entry in zip(labels, value, strict=False)]
        for path, member in members:
            if isinstance(member, int | float | np.number | np.bool_) or _is_time(member):
                yield path
            else:
                yield from (f"{path}/{inner}" for inner in field_names(member, joints))
