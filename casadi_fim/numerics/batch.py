"""Evaluating a CasADi function at many points, on NumPy memory."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, Literal

import casadi as ca
import numpy as np

from casadi_fim.numerics.compiling.c_source import c_source, only_plain_calls
from casadi_fim.numerics.compiling.compiler import CompilationError, Recipe, load_library
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.symbolic.calls import explained_calls
from casadi_fim.numerics.values.arrays import Array

# A call of fewer operations in all is not worth compiling for; a row itself counts as some.
_LEAST_COMPILED, _OPERATIONS_PER_ROW = 20_000, 40
_MOST_OPTIMISED = 7000  # Past this many operations, optimising takes the compiler longer than it saves.

_LOOP = """
#include <stdarg.h>
#include <stdlib.h>
/* An array for each argument and then for each result. Bit i of `shared` is set if argument i serves every row. */
CASADI_SYMBOL_EXPORT int batch(int rows, int shared, ...) {
    casadi_int arguments, results, integers, reals, inputs = point_n_in(), arrays = inputs + point_n_out();
    point_work(&arguments, &results, &integers, &reals);
    double *space = malloc(8 * (arguments + results + integers + reals + 1)), *next[arrays];
    if (!space) return 1;
    const double **given = (const double **)(space + reals + integers);
    double **found = (double **)(space + reals + integers + arguments);
    casadi_int strides[arrays];
    va_list list;
    va_start(list, shared);
    for (int i = 0; i < arrays; i++) {
        next[i] = va_arg(list, double *);
        strides[i] = shared >> i & 1 ? 0 : *(i < inputs ? point_sparsity_in(i) : point_sparsity_out(i - inputs));
    }
    va_end(list);
    int failed = 0;
    for (int row = 0; row < rows; row++) {
        for (int i = 0; i < arrays; next[i] += strides[i], i++)
            if (i < inputs) given[i] = next[i];
            else found[i - inputs] = next[i];
        failed |= point(given, found, (casadi_int *)(space + reals), space, 0);
    }
    free(space);
    return failed;
}
"""


class Arguments:
    """Rows that several batches read, so that the work of passing them is done once. The first are the times."""

    def __init__(self, *arrays: Array) -> None:
        self.arrays, self.shared, self.pointers = arrays, 0, []
        for index, given in enumerate(arrays):
            self.shared |= (index > 0 and given.ndim == 1) << index
            is_plain = given.dtype == float and given.flags.carray
            self.pointers.append(pointer(given if is_plain else np.array(given, float, order="C")))


class Batch:
    """A function of vectors, applied to rows. A flat argument serves every row; results are (rows, entries).

    One that will be called often should be `compiled`, which happens on its first large call if there is a compiler.
    One in an inner loop is compiled "always", as the interpreter's set-up outlasts even a small call.
    """

    def __init__(
        self, arguments: Sequence[ca.SX], results: Sequence[ca.SX], *, compiled: bool | Literal["always"] = False
    ) -> None:
        self._function = ca.Function("point", arguments, [ca.densify(ca.vec(result)) for result in results])
        self._mapped = functools.lru_cache(maxsize=8)(self._function.map)
        self._widths = [result.numel() for result in results]
        self._least_rows = 1.0 if compiled == "always" else np.inf
        if compiled is True:
            self._least_rows = _LEAST_COMPILED / (self._function.n_instructions() + _OPERATIONS_PER_ROW)

    def __call__(self, times: Array, *arguments: Array) -> list[Array]:
        """The first argument is the time, one number for each row."""
        return self.on(Arguments(times, *arguments), len(times))

    def on(self, arguments: Arguments, rows: int, *more: Array) -> list[Array]:
        """For their first rows. Any `more` arguments have just those rows, and are contiguous."""
        results = [np.empty((rows, width)) for width in self._widths]
        if rows >= self._least_rows and self._loop:
            self._least_rows = 1
            if self._loop(rows, arguments.shared, *arguments.pointers, *map(pointer, (*more, *results))):
                for result in results:
                    result[:] = np.nan
        elif rows:
            times, *others = (a[:rows] if index == 0 or a.ndim > 1 else a for index, a in enumerate(arguments.arrays))
            self._run_interpreted(times, [*others, *more], results)
        return results

    @functools.cached_property
    def recipe(self) -> Recipe:
        """Raises CompilationError when there can be no library."""
        optimisation = "-O1" if self._function.n_instructions() <= _MOST_OPTIMISED else "-O0"
        with only_plain_calls():
            return Recipe(_LOOP + self._function.serialize(), self._source, optimisation)

    @functools.cached_property
    def _loop(self) -> Any:
        with contextlib.suppress(CompilationError):
            return load_library(self.recipe).batch
        return None

    @functools.cached_property
    def _has_calls(self) -> bool:
        return bool(self._function.find_functions())

    def _source(self) -> str:
        arguments = self._function.sx_in()
        return c_source([ca.Function("point", arguments, self._function.call(arguments), {"cse": True})]) + _LOOP

    def _run_interpreted(self, times: Array, arguments: Sequence[Array], results: list[Array]) -> None:
        # Copies, as CasADi wants contiguous memory that it may write to.
        given = [
            a[None].repeat(len(times), axis=0) if a.ndim == 1 else np.array(a, float, order="C") for a in arguments
        ]
        given = [np.array(times, float), *(array.astype(float, copy=False) for array in given)]
        buffer, evaluate = self._mapped(len(times)).buffer()
        for index, argument in enumerate(given):
            if argument.size:
                buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            if result.size:
                buffer.set_res(index, result.data)
        with explained_calls() if self._has_calls else contextlib.nullcontext():
            evaluate()
