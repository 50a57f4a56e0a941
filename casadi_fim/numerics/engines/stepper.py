"""Planning each segment's grid and steps for `casadi.integrator`, and judging how it went."""

import numpy as np

from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.engines.segment_solver import Plan, Progress, SegmentSolver
from casadi_fim.numerics.passes import Effort, Pass, SeemsStiffError, StoppedError, seems_stiff

_PATIENCE = 30_000  # Adams steps in a segment, past which BDF gets its turn.
_FEW_TIMES = 400
_NO_MODES = np.empty(0)


class Stepper:
    """Solves the segments of one sweep, and keeps count of the steps and of how large y gets."""

    def __init__(self, solver: SegmentSolver, task: Pass, effort: Effort) -> None:
        self._solver, self._task, self._effort = solver, task, effort
        self.steps = self.crossings = self._convergence_failures = 0
        self._lows = self._highs = task.start

    def sample(
        self, origin: float, finish: float, y: Array, times: Array, modes: Array = _NO_MODES
    ) -> tuple[Array, Array]:
        """y at `times`, and at the finish."""
        wanted = _fractions(times, origin, finish)
        grid, values, _, stop = self._solve(origin, finish, y, wanted, modes)
        if stop is not None:
            raise stop
        self.visit(values)
        return values[np.searchsorted(grid, wanted)], values[-1].copy()

    def explore(
        self, origin: float, finish: float, y: Array, fractions: Array, modes: Array
    ) -> tuple[Array, Array, int, StoppedError | None]:
        """Distinct times and y there, as far as it can go; the steps that this took; and what stopped it."""
        grid, values, steps, stop = self._solve(origin, finish, y, fractions, modes)
        times = np.where(grid < 1, origin + grid * (finish - origin), finish)[: len(values)]
        distinct = np.diff(times, append=np.nan) != 0
        return times[distinct], values[distinct], steps, stop

    def event(self, t: float, y: Array, data: Array) -> Array:
        event = self._solver.kernel.event
        assert event is not None
        return event(t, y, self._task.channels_at(t), self._task.constants, data).full().ravel()

    def visit(self, values: Array) -> None:
        self._lows, self._highs = (
            np.minimum(self._lows, values.min(axis=0)),
            np.maximum(self._highs, values.max(axis=0)),
        )

    def extremes(self, end: Array) -> tuple[Array, Array]:
        return np.minimum(self._lows, end), np.maximum(self._highs, end)

    def _solve(
        self, origin: float, finish: float, y: Array, wanted: Array, modes: Array
    ) -> tuple[Array, Array, int, StoppedError | None]:
        effort, plan = self._effort, self._plan(origin, finish, wanted)
        progress = self._solver.solve(origin, finish, y, modes, plan)
        self.steps += progress.steps
        self._convergence_failures += progress.convergence_failures
        stalled = progress.failure == "CV_TOO_MUCH_WORK"
        stiff = self.steps > 2000 and seems_stiff(self.steps, self._convergence_failures)
        if effort.stop_if_stiff and (stiff or (stalled and effort.most_steps > _PATIENCE)):
            raise SeemsStiffError
        stop = None
        if (spent := self.steps > effort.allowed_steps(self.crossings)) or progress.failure:
            reached = origin + plan.grid[max(len(progress.values) - 1, 0)] * (finish - origin)
            stop = StoppedError(self._cause(progress, spent or stalled), reached)
            if spent:
                raise stop
        return plan.grid, progress.values, progress.steps, stop

    def _plan(self, origin: float, finish: float, wanted: Array) -> Plan:
        """Even fences become a longest step. Crowded ones, as at a pulse, each end a step."""
        fences, (low, high) = self._task.schedule.fences, sorted((origin, finish))
        fences = fences[np.searchsorted(fences, low, side="right") : np.searchsorted(fences, high)]
        gap, stops = 1 / (len(fences) + 1), np.empty(0)
        if len(fences) > 1:
            fences = np.sort(_fractions(fences, origin, finish))
            crowded = np.flatnonzero(fences[2:] - fences[:-2] < gap / 2)
            stops = fences[np.unique(np.r_[crowded, crowded + 1, crowded + 2, np.flatnonzero(np.diff(fences) == 0)])]
        # The even points show how large y gets.
        even = 1 << (2 * len(fences) + 1).bit_length()
        grid = np.unique(np.concatenate([wanted, stops, np.arange(even + 1) / even]))
        # CasADi limits the steps between outputs, not in all. Powers of two keep integrators reusable.
        budget = min(self._effort.most_steps, _PATIENCE) if self._effort.stop_if_stiff else 4 * self._effort.most_steps
        most_steps = min(1 << int(min(budget / 50, 4000) + budget / len(grid)).bit_length(), 2**17)
        return Plan(grid, np.searchsorted(stops, grid).astype(float), 2 * gap, most_steps)

    def _cause(self, progress: Progress, slow: bool) -> str:
        if (np.abs(progress.values) > 1e10 * self._effort.sizes).any():
            return "growth"
        return "nan" if "RHSFUNC" in progress.failure else "steps" if slow else "error test"


def _fractions(times: Array, origin: float, finish: float) -> Array:
    """How far through the segment the times are."""
    rounding = 4e-16 * abs(origin)
    fractions = np.where(np.abs(times - origin) > rounding, times - origin, 0) / (finish - origin)
    # Rounded, short segments that are alike share an integrator. A long one may hold a layer too sharp for that.
    if len(times) <= _FEW_TIMES:
        mantissas, exponents = np.frexp(fractions)
        fractions = np.ldexp(np.round(mantissas * 2.0**40), exponents - 40)
    return fractions.clip(0, 1) + 0.0
