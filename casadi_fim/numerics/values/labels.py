"""Values that come with names: from a dict or from pandas on the way in, and as arrays that answer by name."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from casadi_fim.errors import FimError, FimWarning


class Labels(NamedTuple):
    """A dict's keys must be the model's names. A table's may all be foreign, and a result's only serve for look-up."""

    names: tuple[str, ...]
    source: Literal["dict", "table", "result"] = "dict"

    def positions(self, entries: Sequence[str], name: str) -> list[int] | None:
        """Where each of `entries` stands among the labels, or None if the values are to be taken in order."""
        if self.source == "result":
            return None
        if self.source == "table" and not set(self.names) & set(entries):
            if len(self.names) == len(entries) > 1:
                warnings.warn(
                    f"{name} has the labels {list(self.names)}, and none is among {list(entries)}, so it is taken in "
                    "order. Rename the labels, or pass .to_numpy() to confirm that order.",
                    FimWarning,
                    stacklevel=4,
                )
            return None
        require_known(self.names, entries, name, complete=True)
        return [self.names.index(entry) for entry in entries]


def require_known(given: Sequence[str], entries: Sequence[str], name: str, *, complete: bool = False) -> None:
    """Each of `given` is one of `entries`, once. If `complete`, none is left out."""
    wanted, seen = set(entries), set(given)
    faults = [f"{key} is unknown" for key in given if key not in wanted]
    faults += [f"{key} is missing" for key in entries if complete and key not in seen]
    faults += [f"{key} stands twice" for key in seen if len(seen) < len(given) and given.count(key) > 1]
    if faults:
        rule = "must have the keys" if complete else "may only have the keys"
        raise FimError(f"{name} {rule} {list(entries)}, but has {list(given)}: {', '.join(faults[:8])}.")


def labels_of(value: Any, *, columns: bool = False) -> Labels | None:
    """Those of a dict, or of a pandas Series or DataFrame if they are text. A key may be the CasADi symbol itself.

    With `columns` the value has a row for each time, so a Series is one unlabelled column.
    """
    if isinstance(value, Mapping):
        return Labels(tuple(map(str, value)))
    if isinstance(value, NamedArray):
        return value.labels
    if not hasattr(value, "iloc") or (columns and value.ndim == 1):
        return None
    axes = [axis for axis in value.axes[::-1][: 1 if columns else 2] if all(isinstance(key, str) for key in axis)]
    return Labels(tuple(max(axes, key=len)), "table") if axes else None


class NamedArray(np.ndarray):
    """An array whose last axis also answers by name: `a["k"]`, `a[0, "k"]`. What is computed from it is plain."""

    labels: Labels | None = None

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = (..., key) if self.ndim > 1 else (key,)
        if isinstance(key, tuple):
            key = tuple(self._position(part) if isinstance(part, str) else part for part in key)
        return np.asarray(self)[key]

    def _position(self, name: str) -> int:
        names = self.labels.names if self.labels else ()
        if name not in names:
            raise FimError(f"There is no {name!r} here; the names are {list(names)}.")
        return names.index(name)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> "NamedArray":
        return named(np.array(self, order=order), self.labels, type(self))

    def __copy__(self) -> "NamedArray":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "NamedArray":
        return self.copy()

    def __reduce__(self) -> Any:
        return named, (np.asarray(self), self.labels, type(self))

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class NamedRows(NamedArray):
    """One whose first axis answers by name instead."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__((key,) if isinstance(key, str) else key)


# A result's field, which is given plain and gets its names when the result is made.
NamedField: TypeAlias = NamedArray | Any


def named(values: np.ndarray, labels: Labels | Sequence[str] | None, kind: type[NamedArray] = NamedArray) -> NamedArray:
    """A view of `values` that answers to these names."""
    array = values.view(kind)
    array.labels = labels if isinstance(labels, Labels | None) else Labels(tuple(labels), "result")
    return array
