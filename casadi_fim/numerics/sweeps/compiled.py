"""Calls the sweeps of sweeps.c."""

import ctypes
import functools
from pathlib import Path

from casadi_fim.numerics.arrays import Array, Indices
from casadi_fim.numerics.compiler import CompilationError, Recipe, load_library


class _Chain(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("stages", "width", "rows")),
        *((name, ctypes.c_void_p) for name in ("transitions", "slopes", "opened", "row_stages")),
    ]


@functools.cache
def recipe() -> Recipe:
    source = Path(__file__).with_name("sweeps.c").read_text(encoding="utf-8")
    return Recipe(source, lambda: source, "-O3")


@functools.cache
def library() -> ctypes.CDLL | None:
    try:
        code = load_library(recipe())
    except CompilationError:
        return None
    pointer = ctypes.c_void_p
    code.factor.argtypes = [pointer] * 4
    code.sweep_back.argtypes = code.sweep_on.argtypes = [pointer, pointer, ctypes.c_int64, pointer]
    code.read_rows.argtypes = code.add_rows.argtypes = [pointer] * 3
    return code


def _at(array: Array | Indices | None) -> int | None:
    """The address of a contiguous array, in a third of the time that `array.ctypes` takes."""
    return None if array is None or not array.size else ctypes.addressof(ctypes.c_char.from_buffer(array.data))


class CompiledSweeps:
    def __init__(self, code: ctypes.CDLL, transitions: Array, opened: Indices, slopes: Array, stages: Indices) -> None:
        self._code, self._alive = code, (transitions, slopes, opened, stages)
        self._chain = _Chain(len(opened), transitions.shape[1], len(stages), *map(_at, self._alive))
        self._address = ctypes.addressof(self._chain)

    def factor(self, curvatures: Array, weights: Array, factors: Array) -> bool:
        return bool(self._code.factor(self._address, _at(curvatures), _at(weights), _at(factors)))

    def sweep_back(self, factors: Array | None, values: Array) -> None:
        self._code.sweep_back(self._address, _at(factors), values.shape[2], _at(values))

    def sweep_on(self, factors: Array | None, values: Array) -> None:
        self._code.sweep_on(self._address, _at(factors), values.shape[2], _at(values))

    def read_rows(self, vectors: Array, values: Array) -> None:
        self._code.read_rows(self._address, _at(vectors), _at(values))

    def add_rows(self, weights: Array, vectors: Array) -> None:
        self._code.add_rows(self._address, _at(weights), _at(vectors))
