"""An amount that is added to a state at an instant."""

from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.formula import Formula, numbers_or_formula
from casadi_fim.dynamics.experiment.free import Free, start_and_mark
from casadi_fim.dynamics.expressions import symbol_names
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import Expression
from casadi_fim.numerics.values.arrays import Array, finite_array

# Times this close, as a fraction of the duration, differ by rounding alone: 0.1 * 3 and 0.3.
_SAME_INSTANT = 1e-13


class Dose:
    """Adds `amount` to `state`, a name or a symbol, at `time`. A sample at that time is taken just before it.

    `amount` is a number, a `Free`, or an expression in the parameters and settings.
    """

    def __init__(self, time: float, state: str | int | ca.SX | ca.MX, amount: Expression | Free | Formula) -> None:
        if isinstance(time, Free | ca.SX | ca.MX):
            raise FimError("A dose's time must be a number: it cannot be Free or an expression, though its amount can.")
        when = finite_array(time, "A dose's time")
        if when.size != 1 or when.item() < 0:
            raise FimError(f"A dose's time must be one number, 0 or more, but is {time!r:.60}. Give a Dose for each.")
        self.time: float = when.item()
        self.state = _state(state)
        start, self.free = start_and_mark(amount, "A dose's amount")
        values = numbers_or_formula(start, "A dose's amount")
        if len(values) != 1:
            raise FimError(f"A dose's amount must be one number or expression, but is {amount!r:.60}.")
        self.amount: float | Any = values if isinstance(values, Formula) else values.item()

    def __repr__(self) -> str:
        return f"Dose(time={self.time:g}, state={self.state!r}, amount={self.free or self.amount})"


def onto_doses(times: Array, dose_times: Array, duration: float) -> Array:
    """With each time that is a dose's, but for rounding, made exactly that. `dose_times` ascend."""
    if not len(dose_times):
        return times
    nearest = dose_times[dose_times.searchsorted(times - _SAME_INSTANT * duration).clip(max=len(dose_times) - 1)]
    return np.where(np.abs(nearest - times) <= _SAME_INSTANT * duration, nearest, times)


def _state(given: Any) -> str | int:
    if isinstance(given, ca.SX | ca.MX) and given.is_scalar() and given.is_symbolic():
        return given.name()
    if isinstance(given, ca.MX) and given.is_scalar() and (given.is_op(ca.OP_GETNONZEROS) or given.is_output()):
        # One entry of an MX vector is no symbol itself.
        vector = given.dep(0).dep(0) if given.dep(0).is_op(ca.OP_VERTSPLIT) else given.dep(0)
        if vector.is_symbolic() and vector.is_column():
            return symbol_names(vector)[int(ca.Function("entry", [vector], [given])(np.arange(vector.numel())))]
    if isinstance(given, bool) or not isinstance(given, str | int | np.integer):
        raise FimError(f"A dose's state must be one state's name, symbol or position, but is {given!r:.60}.")
    return given if isinstance(given, str) else int(given)
