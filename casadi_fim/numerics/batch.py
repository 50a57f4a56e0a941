"""Evaluating a CasADi function at many points, on NumPy memory."""

import functools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from casadi_fim.numerics.arrays import Array


class Batch:
    """A function of vectors, applied to rows. A flat argument serves every row; results are (rows, entries)."""

    def __init__(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> None:
        function = ca.Function("point", arguments, [ca.densify(ca.vec(result)) for result in results])
        self._mapped = functools.lru_cache(maxsize=8)(function.map)
        self._widths = [result.numel() for result in results]

    def __call__(self, times: Array, *arguments: Array) -> list[Array]:
        """The first argument is the time, one number for each row."""
        rows = len(times)
        results = [np.empty((rows, width)) for width in self._widths]
        if not rows:
            return results
        # Copies, as CasADi wants contiguous memory that it may write to.
        given = [a[None].repeat(rows, axis=0) if a.ndim == 1 else a for a in arguments]
        given = [np.array(argument, float, order="C") for argument in (times, *given)]
        buffer, evaluate = self._mapped(rows).buffer()
        for index, argument in enumerate(given):
            if argument.size:
                buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            if result.size:
                buffer.set_res(index, result.data)
        evaluate()
        return results
