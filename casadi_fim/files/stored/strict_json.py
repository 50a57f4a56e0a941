"""JSON that any parser accepts, although the values hold arrays, infinities and NaN."""

import json
import math
from typing import Any

import numpy as np


def to_json(value: Any, indent: str = "") -> str:
    """One field to a line, and each array on one line with every digit. NaN is null; infinities are "inf", "-inf"."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        fields = [f"{inner}{json.dumps(key)}: {to_json(entry, inner)}" for key, entry in value.items()]
        return "{\n" + ",\n".join(fields) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and any(isinstance(entry, dict) for entry in value):
        return "[\n" + ",\n".join(inner + to_json(entry, inner) for entry in value) + f"\n{indent}]"
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value


def from_json(data: bytes) -> Any:
    """Takes UTF-8, UTF-16 or UTF-32. Raises ValueError."""
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the field {key!r:.60} stands twice")
        fields[key] = value
    return fields
