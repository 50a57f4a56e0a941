"""The library of C routines that are the same for every model. Each has a twin in NumPy, which says what it does."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from casadi_fim.numerics.compiling.compiler import CompilationError, Recipe, load_library

_SOURCES = "compiling/wide.h compiling/dense.h curves/curve.c riccati/sweeps.c"
_SOURCES += " riccati/interior_point.c cells/collocation.c cells/survey.c cells/assembly.c"

# A contiguous, writable array as a pointer, in a fraction of the time that `array.ctypes` takes.
pointer: Callable[[Any], Any] = (ctypes.c_char * 0).from_buffer


@functools.cache
def recipe() -> Recipe:
    folder = Path(__file__).parents[1]
    source = "\n".join((folder / name).read_text(encoding="utf-8") for name in _SOURCES.split())
    return Recipe(source, lambda: source, "-O2")


@functools.cache
def library() -> ctypes.CDLL | None:
    """None without a compiler. The routines take pointers, `int`s and `c_double`s, so ctypes needs no types."""
    try:
        return load_library(recipe())
    except CompilationError:
        return None
