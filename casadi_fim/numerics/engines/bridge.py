"""A kernel as the equations of a `casadi.integrator`, compiled: the driver's bridge.h evaluates them.

The curves and all else are read through the address of the pass, so one integrator serves every pass on its grid.
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Pass
from casadi_fim.numerics.values.arrays import Array

_shapes_lock = threading.Lock()


class CompiledSystem:
    """Raises CompilationError when it cannot be built."""

    parameter_count = 1

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._code, self._driver = kernel, binding.code_of(kernel), binding.driver()
        self._equations: dict[bool, tuple[ca.Function, dict[str, Any]]] = {}
        self._address = 0

    @contextlib.contextmanager
    def reading(self, task: Pass, effort: Effort) -> Iterator[bool]:
        """For as long as a pass runs. Yields whether that changes the equations."""
        with binding.OpenPass(self._driver, self._code, task, effort) as opened:
            self._address = opened.address
            yield False

    def enter(self, origin: float, finish: float, modes: Array, parameters: Array) -> None:
        self._driver.bridge_enter(self._address, origin, finish, binding.address_of(modes))
        parameters[0] = self._address

    def event(self, t: float, y: Array, data: Array) -> Array:
        both = np.concatenate([y, y, data])
        self._driver.bridge_event(self._address, t, binding.address_of(both))
        return both[: len(y)]

    def equations(self, stiff: bool) -> tuple[ca.Function, dict[str, Any]]:
        """A stand-in of the right shape, and the option by which an integrator finds the real ones."""
        if stiff not in self._equations:
            size = self._kernel.size
            symbols = {name: ca.SX.sym(name, size if name == "x" else 1) for name in "txpu"} | {
                "ode": ca.SX.zeros(size)
            }
            symbols |= {name: ca.SX(0, 1) for name in (*ca.dyn_in(), *ca.dyn_out()) if name not in symbols}
            stand_in = ca.Function("system", symbols, ca.dyn_in(), ca.dyn_out())
            shapes = [*map(stand_in.sparsity_in, range(5)), ca.Sparsity.dense(size), ca.Sparsity(0, 1)]
            shapes += [self._pattern(stiff), ca.Sparsity(0, size), ca.Sparsity(size, 0), ca.Sparsity(0, 0)]
            self._equations[stiff] = stand_in, {"cache": self._externals(shapes)}
        return self._equations[stiff]

    def _pattern(self, stiff: bool) -> ca.Sparsity:
        """Functional iteration never asks for the Jacobian."""
        held = (self._kernel.slots >= 0).sum(axis=1).tolist() if stiff else []
        return ca.diagcat(*(ca.Sparsity.dense(n, n) for n in held), ca.Sparsity.diag(self._kernel.size - sum(held)))

    def _externals(self, shapes: list[ca.Sparsity]) -> dict[str, ca.Function]:
        compressed = [np.array([*shape.shape, *shape.colind(), *shape.row()], np.int64) for shape in shapes]
        with _shapes_lock:
            (ctypes.c_void_p * len(shapes)).in_dll(self._driver, "bridge_shapes")[:] = [
                c.ctypes.data for c in compressed
            ]
            return {name: ca.external(name, self._driver._name) for name in ("daeF", "jacF")}
