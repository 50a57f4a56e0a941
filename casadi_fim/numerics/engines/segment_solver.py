"""A kernel inside `casadi.integrator`, carried across one segment of a pass at a time.

Building an integrator costs as much as a hundred steps, so whatever changes from pass to pass, apart from the output
times, is a parameter. CVODES sees y divided by its sizes, in a time that goes from 0 to `SPAN`.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from casadi_fim.numerics.engines.bridge import CompiledSystem
from casadi_fim.numerics.engines.systems import SPAN, InterpretedSystem
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Pass
from casadi_fim.numerics.symbolic.calls import fails_again, raised_in_rate
from casadi_fim.numerics.values.arrays import Array

_X0, _P, _U = map(ca.integrator_in().index, ("x0", "p", "u"))
_XF = ca.integrator_out().index("xf")
_MOST_KEPT, _MOST_KEPT_TIMES = 512, 500_000


class Plan(NamedTuple):
    """Where in a segment, as fractions of it, values are wanted, and how CVODES may step."""

    grid: Array
    control: Array  # CVODES ends a step, without restarting, wherever this changes along the grid.
    longest_step: float
    most_steps: int  # From one point of the grid to the next.


class Progress(NamedTuple):
    values: Array  # At the grid. After a failure, only as far as CVODES came.
    steps: int
    convergence_failures: int
    failure: str  # CVODES's flag, or empty.


class SegmentSolver:
    def __init__(self, kernel: Kernel, system: InterpretedSystem | CompiledSystem) -> None:
        self.kernel, self.system = kernel, system
        self._integrators: dict[tuple, tuple] = {}
        self._kept_times = 0
        self._start, self._parameters = np.empty(kernel.size), np.empty(system.parameter_count)

    @contextlib.contextmanager
    def running(self, task: Pass, effort: Effort) -> Iterator[None]:
        with self.system.reading(task, effort) as changed:
            if changed:
                self._integrators, self._kept_times = {}, 0
            self._tolerance, self._sizes, self._stiff = task.tolerance, effort.sizes, effort.stiff
            yield

    def solve(self, origin: float, finish: float, y: Array, modes: Array, plan: Plan) -> Progress:
        buffer, evaluate = self._integrator(plan)
        self.system.enter(origin, finish, modes, self._parameters)
        np.divide(y, self._sizes, out=self._start)
        values = np.empty((len(plan.grid), len(y)))
        values.fill(np.nan)
        buffer.set_arg(_U, plan.control.data)
        buffer.set_res(_XF, values.data)
        failure = ""
        try:
            evaluate()
        except RuntimeError as error:
            failure = self._flag(error, evaluate)
        if not math.isfinite(values[-1].sum()):
            values, failure = values[np.isfinite(values).all(axis=1)], failure or "CV_REPTD_RHSFUNC_ERR"
        values *= self._sizes
        statistics = buffer.stats()
        return Progress(values, statistics["nsteps"], statistics["nncfails"], failure)

    def _flag(self, error: RuntimeError, evaluate: Callable[[], object]) -> str:
        if raised_in_rate(str(error)) or "KeyboardInterrupt" in str(error):
            if self.kernel.calls_out and "KeyboardInterrupt" not in str(error) and fails_again(evaluate):
                raise error
            raise KeyboardInterrupt from None  # Nothing else in the rate can raise.
        return match[0] if (match := re.search(r"CV_[A-Z_]+", str(error))) else "unknown"

    def _integrator(self, plan: Plan) -> tuple:
        """Its buffer, and the function that evaluates that."""
        stiff = self._stiff
        key = (plan.grid.tobytes(), plan.longest_step, plan.most_steps, stiff, self._tolerance)
        if key not in self._integrators:
            if len(self._integrators) > _MOST_KEPT or self._kept_times > _MOST_KEPT_TIMES:
                self._integrators, self._kept_times = {}, 0
            equations, options = self.system.equations(stiff)
            options = options | {
                "linear_multistep_method": "bdf" if stiff else "adams",
                "nonlinear_solver_iteration": "newton" if stiff else "functional",
                "max_multistep_order": 5 if stiff else 12,
                "always_recalculate_jacobian": False,
                "reltol": self._tolerance,
                "abstol": self._tolerance,
                "max_step_size": plan.longest_step * SPAN,
                "max_num_steps": plan.most_steps,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            integrator = ca.integrator("segment", "cvodes", equations, 0.0, (plan.grid * SPAN).tolist(), options)
            buffer, _ = self._integrators[key] = integrator.buffer()
            buffer.set_arg(_X0, self._start.data)
            buffer.set_arg(_P, self._parameters.data)
            self._kept_times += len(plan.grid)
        return self._integrators[key]
