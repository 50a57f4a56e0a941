"""Calls the sweeps of sweeps.c."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from casadi_fim.numerics.compiling.compiler import CompilationError, Recipe, load_library
from casadi_fim.numerics.values.arrays import Array, Indices


class _Chain(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("stages", "width", "rows")),
        *((name, ctypes.c_void_p) for name in ("opened", "row_stages")),
        *((name, ctypes.c_void_p * 3) for name in ("transitions", "slopes")),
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
    code.pack.argtypes = code.read_rows.argtypes = code.add_rows.argtypes = [pointer] * 3
    return code


# A contiguous array as a pointer, in a fraction of the time that `array.ctypes` takes.
_at: Callable[[Any], Any] = (ctypes.c_char * 0).from_buffer


class CompiledSweeps:
    def __init__(self, code: ctypes.CDLL, transitions: Array, opened: Indices, slopes: Array, stages: Indices) -> None:
        self._code, self._alive, packed = code, [opened, stages], []
        for dense in (transitions, slopes):
            rows, count = dense.size // dense.shape[-1] + 1, int(np.count_nonzero(dense))
            self._alive.append(space := np.empty(rows + 2 * count, np.int64))
            packed.append(tuple(ctypes.addressof(_at(space)) + 8 * offset for offset in (0, rows, rows + count)))
        self._chain = _Chain(
            len(opened),
            transitions.shape[1],
            len(stages),
            *(ctypes.addressof(_at(array)) for array in (opened, stages)),
            *packed,
        )
        self._address = ctypes.addressof(self._chain)
        code.pack(self._address, _at(transitions), _at(slopes))

    def factor(self, curvatures: Array, weights: Array, factors: Array) -> bool:
        return bool(self._code.factor(self._address, _at(curvatures), _at(weights), _at(factors)))

    def sweep_back(self, factors: Array | None, values: Array) -> None:
        self._code.sweep_back(self._address, None if factors is None else _at(factors), values.shape[2], _at(values))

    def sweep_on(self, factors: Array | None, values: Array) -> None:
        self._code.sweep_on(self._address, None if factors is None else _at(factors), values.shape[2], _at(values))

    def read_rows(self, vectors: Array, values: Array) -> None:
        self._code.read_rows(self._address, _at(vectors), _at(values))

    def add_rows(self, weights: Array, vectors: Array) -> None:
        self._code.add_rows(self._address, _at(weights), _at(vectors))
