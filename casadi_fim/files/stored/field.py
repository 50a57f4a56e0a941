"""The fields of a saved file, read with every type and shape checked."""

import reprlib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.values.arrays import Array

Read = TypeVar("Read")

_NOT_FINITE = {None: np.nan, "inf": np.inf, "-inf": -np.inf}


def fields_of(thing: object, names: str) -> dict[str, Any]:
    """The attributes that are written as they are. They are listed, so that a class cannot change the format."""
    return {name: getattr(thing, name) for name in names.split()}


class Field:
    """A value, and its `place` in the file for the errors that its methods raise."""

    def __init__(self, value: Any, place: str = "", version: int = 1) -> None:
        self.value, self.place, self.version = value, place, version

    def must_be(self, what: str) -> FimError:
        return FimError(f"{self.place} must be {what}, but is {reprlib.repr(self.value):.80}.")

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> "Field":
        place = f"{self.place}.{key}".lstrip(".")
        if not isinstance(self.value, dict):
            raise self.must_be("an object")
        if key not in self.value:
            raise FimError(f"{place} is missing.")
        return Field(self.value[key], place, self.version)

    def since(self, version: int, key: str, earlier: Any = None) -> "Field":
        """A field that the format has from that `version` on. In an older file it has the value `earlier`."""
        return self[key] if self.version >= version else Field(earlier, key, self.version)

    def items(self) -> list[tuple[str, "Field"]]:
        if not isinstance(self.value, dict):
            raise self.must_be("an object")
        return [(key, self[key]) for key in self.value]

    def entries(self, count: int | None = None) -> list["Field"]:
        if not isinstance(self.value, list) or count not in (None, len(self.value)):
            raise self.must_be("a list" if count is None else f"a list of {count}")
        return [Field(entry, f"{self.place}[{index}]", self.version) for index, entry in enumerate(self.value)]

    def unless_null(self, read: Callable[["Field"], Read]) -> Read | None:
        return None if self.value is None else read(self)

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.must_be("text")
        return self.value

    def texts(self) -> tuple[str, ...]:
        return tuple(entry.text() for entry in self.entries())

    def choice(self, options: Collection[str]) -> str:
        if self.text() not in options:
            raise self.must_be(f"one of {', '.join(options)}")
        return self.value

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.must_be("true or false")
        return self.value

    def whole_number(self) -> int:
        if type(self.value) not in (int, float) or self.value % 1:
            raise self.must_be("a whole number")
        return int(self.value)

    def count(self, below: float = np.inf) -> int:
        if not 0 <= self.whole_number() < below:
            raise self.must_be("0 or more" + (f" and below {below}" if below < np.inf else ""))
        return self.whole_number()

    def number(self, *, infinite: bool = False, gaps: bool = False) -> float:
        return self.array(infinite=infinite, gaps=gaps).item()

    def array(self, *shape: int | None, infinite: bool = False, gaps: bool = False) -> Array:
        """None in `shape` is any length. The options allow infinities and NaN."""
        cells = np.array(self.value, dtype=object)  # Ragged rows stay lists, which are no numbers.
        if not cells.size and cells.ndim < len(shape):  # Nested lists cannot show the lengths after a zero.
            cells = cells.reshape(*cells.shape, *(length or 0 for length in shape[cells.ndim :]))
        fits = cells.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, cells.shape, strict=True))
        values = _numbers(cells.ravel().tolist()) if fits else None
        if values is None or (np.isinf(values).any() and not infinite) or (np.isnan(values).any() and not gaps):
            number = "number" if infinite else "finite number"
            lengths = ", ".join("any" if length is None else str(length) for length in shape)
            raise self.must_be(f"{number}s in lists of shape ({lengths})" if shape else f"a {number}")
        return values.reshape(cells.shape)

    def covariance(self, size: int) -> Array:
        matrix = self.array(size, size, infinite=True)
        if (np.diag(matrix) < 0).any():
            raise self.must_be("a covariance, with no negative number on its diagonal")
        return matrix


def _numbers(cells: list[Any]) -> Array | None:
    try:
        return np.array([cell if type(cell) in (int, float) else _NOT_FINITE[cell] for cell in cells], dtype=float)
    except (KeyError, TypeError, OverflowError):
        return None
