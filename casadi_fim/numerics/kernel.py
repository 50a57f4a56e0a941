"""The right-hand side of a pass, as CasADi functions and as compiled C."""

import functools
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.numerics.compiling.c_source import c_source, only_plain_calls, optimisation_for
from casadi_fim.numerics.compiling.compiler import Recipe
from casadi_fim.numerics.switching.crossing import Across
from casadi_fim.numerics.switching.functions import SwitchFunctions
from casadi_fim.numerics.switching.landmarks import Landmarks
from casadi_fim.numerics.switching.locking import lock
from casadi_fim.numerics.symbolic import graph
from casadi_fim.numerics.symbolic.powers import Bases, has_switches
from casadi_fim.numerics.values.arrays import Array, Mask


class Kernel:
    """dy/dt = rate(t, y, channels, constants), where `channels` stacks the values at t of the pass's curves.

    `blocks = (size, count)` says that the rate's Jacobian in y is close to `count` copies of its leading block of that
    size down the diagonal, and zero after them, as it is for states, sensitivities and quadratures. Stiff passes then
    factor that one block. In place of `count`, a (count, size) mask tells which entries of each copy y holds.

    `event = (data, new_y)` is what a pass does to y at its event times. `law = (symbols, values)` defines further
    symbols that the expressions hold, such as an input under feedback.

    A pass locates the rate's switches and pulses, unless told not to. `across` gives the derivatives in y their jump
    at a switch, with the law's symbols held.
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
        across: Across | None = None,
        law: tuple[ca.SX, ca.SX] | None = None,
        locate_switches: bool = True,
    ) -> None:
        def closed(expression: ca.SX) -> ca.SX:
            return ca.densify(expression if law is None else ca.substitute(expression, *law))

        point, whole = [t, y, channels, constants], closed(rate)
        self._as_written = ca.Function("kernel", point, [whole])
        self.event = None if event is None else ca.Function("event", [*point, event[0]], [closed(event[1])])
        self.event_width: int = 0 if event is None else event[0].numel()
        self.size: int = y.numel()
        self.block_size: int = blocks[0] if blocks else self.size
        copies = blocks[1] if blocks else 1
        held = np.ones((copies, self.block_size), bool) if isinstance(copies, int | np.integer) else copies
        self.slots = np.where(held, held.cumsum().reshape(held.shape) - 1, -1).astype(np.int64)

        operations = graph.operations(self._as_written)
        self.calls_out = ca.OP_CALL in operations or bool(self.event and self.event.find_functions())
        self.switches: SwitchFunctions | None = None
        self.landmarks: Landmarks | None = None
        if locate_switches and ca.depends_on(whole, t):
            self.landmarks = Landmarks(t, constants, whole) or None
        self.bases: Bases | None = None
        if ca.OP_FMAX in operations:
            self.bases = Bases([t, y[: self.block_size, 0], channels, constants], whole[: self.block_size, 0]) or None
        if locate_switches and operations & (graph.JUMPS | graph.KINKS) and has_switches(self._as_written):
            symbols, values = law or (ca.SX(0, 1), ca.SX(0, 1))
            locked, found = lock(ca.vertcat(rate, values), ca.vertcat(t, y, channels, symbols))
            if found:
                rate, values = ca.vertsplit(locked, [0, self.size, locked.numel()])
                self.switches = SwitchFunctions(point, rate, found, (symbols, values), across)

    @functools.cached_property
    def function(self) -> ca.Function:
        """The rate. With switches, its constants end with their modes."""
        if self.switches:
            return self.switches.rate
        # Merging common subexpressions takes longer than deriving them, and a cached library does not need it.
        arguments = self._as_written.sx_in()
        return ca.Function("kernel", arguments, self._as_written.call(arguments), {"cse": True})

    @functools.cached_property
    def recipe(self) -> Recipe:
        """Raises CompilationError when there can be no library."""
        found = self.switches
        others = [f for f in (self.event, *((found.watch, found.settle, found.jump) if found else ())) if f is not None]
        with only_plain_calls():
            content = "".join(f.serialize() for f in (found.rate if found else self._as_written, *others))
        return Recipe(content, lambda: c_source([self.function, *others]), optimisation_for(self._as_written))

    def spread(self, values: Array) -> Array:
        """From the last axis of the leading block's `values` to all of y, with 1 for what is in no block."""
        spread, (_, rows) = np.ones((*values.shape[:-1], self.size)), np.nonzero(self.slots >= 0)
        spread[..., : len(rows)] = values[..., rows]
        return spread

    def decay_rate(self, point: list[Any], sizes: Array, direction: float) -> float:
        """How fast the leading block's quickest mode dies out, at a point (t, y, channels, constants)."""
        t, y, *others = point
        n = self.block_size
        steps = 1e-7 * np.maximum(np.abs(y[:n]), sizes[:n])
        moved = y[:, None] + np.eye(len(y), n + 1) * np.append(steps, 0.0)
        rates = self._as_written(t, moved, *others).full()[:n]
        jacobian = np.nan_to_num((rates[:, :n] - rates[:, n:]) / steps, posinf=0.0, neginf=0.0)
        return float((-direction * np.linalg.eigvals(jacobian).real).max())
