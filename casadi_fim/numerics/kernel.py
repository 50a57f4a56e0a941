"""The right-hand side of a pass, as a CasADi function and as compiled C."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.numerics.arrays import Array, Mask
from casadi_fim.numerics.compiler import CompilationError, Recipe
from casadi_fim.numerics.embedded_text import comment_breakers

# Past this many operations, optimising takes the compiler longer than it saves in a solve.
_MOST_OPTIMISED_OPERATIONS = 7000


class Kernel:
    """dy/dt = rate(t, y, channels, constants), where `channels` stacks the values at t of the pass's curves.

    `blocks = (size, count)` says that the rate's Jacobian in y is close to `count` copies of its leading block of that
    size down the diagonal, and zero after them, as it is for states, sensitivities and quadratures. Stiff passes then
    factor that one block. In place of `count`, a (count, size) mask tells which entries of each copy y holds.

    `event = (data, new_y)` is what a pass does to y at its event times. `law = (symbols, values)` defines further
    symbols that the expressions hold, such as an input under feedback.
    """

    def __init__(
        self,
        t: ca.SX,
        y: ca.SX,
        channels: ca.SX,
        constants: ca.SX,
        rate: ca.SX,
        blocks: tuple[int, int | Mask] | None = None,
        *,
        event: tuple[ca.SX, ca.SX] | None = None,
        across: Callable[[Any], tuple[ca.SX, ca.SX]] | None = None,
        law: tuple[ca.SX, ca.SX] | None = None,
        locate_switches: bool = True,
    ) -> None:
        def closed(expression: ca.SX) -> ca.SX:
            return ca.densify(expression if law is None else ca.substitute(expression, *law))

        point = [t, y, channels, constants]
        self._as_written = ca.Function("kernel", point, [closed(rate)])
        self.event = None if event is None else ca.Function("event", [*point, event[0]], [closed(event[1])])
        self.event_width: int = 0 if event is None else event[0].numel()
        self.size: int = y.numel()
        self.block_size, copies = blocks or (self.size, 1)
        held = np.ones((copies, self.block_size), bool) if np.ndim(copies) == 0 else np.asarray(copies)
        self.slots = np.where(held, held.cumsum().reshape(held.shape) - 1, -1).astype(np.int64)

    @functools.cached_property
    def function(self) -> ca.Function:
        """Merging common subexpressions takes longer than deriving them, and a cached library does not need it."""
        arguments = self._as_written.sx_in()
        return ca.Function("kernel", arguments, self._as_written.call(arguments), {"cse": True})

    @functools.cached_property
    def recipe(self) -> Recipe:
        """Raises CompilationError when there can be no library."""
        optimisation = "-O1" if self._as_written.n_instructions() <= _MOST_OPTIMISED_OPERATIONS else "-O0"
        with _only_plain_calls():
            return Recipe(
                self._as_written.serialize() + (self.event.serialize() if self.event else ""),
                self._source,
                optimisation,
            )

    def decay_rate(self, point: list[Any], sizes: Array, direction: float) -> float:
        """How fast the leading block's quickest mode dies out, at a point (t, y, channels, constants)."""
        t, y, *others = point
        n = self.block_size
        steps = 1e-7 * np.maximum(np.abs(y[:n]), sizes[:n])
        moved = y[:, None] + np.eye(len(y), n + 1) * np.append(steps, 0.0)
        rates = self._as_written(t, moved, *others).full()[:n]
        jacobian = np.nan_to_num((rates[:, :n] - rates[:, n:]) / steps, posinf=0.0, neginf=0.0)
        return float((-direction * np.linalg.eigvals(jacobian).real).max())

    def _source(self) -> str:
        functions = [self.function, *([self.event] if self.event else [])]
        if texts := [text for function in functions for text in comment_breakers(function)]:
            raise CompilationError(f"the text {texts[0]!r:.60} in the model cannot go into C")
        with _only_plain_calls():
            generator = ca.CodeGenerator("kernel.c", {"verbose": False})
            for function in functions:
                generator.add(function)
            return generator.dump()


@contextlib.contextmanager
def _only_plain_calls() -> Iterator[None]:
    try:
        yield
    except RuntimeError:
        raise CompilationError("the model calls a function that CasADi cannot turn into C") from None
