"""Planning each segment's grid and steps for `casadi.integrator`, and judging how it went.

A pass may have thousands of short segments, so little is done for each: those that are alike share their plan.
"""

import bisect
import functools

import numpy as np

from casadi_fim.numerics.engines.segment_solver import Plan, Progress, SegmentSolver
from casadi_fim.numerics.passes import Effort, Pass, SeemsStiffError, StoppedError, seems_stiff
from casadi_fim.numerics.values.arrays import Array

_PATIENCE = 30_000  # Adams steps in a segment, past which BDF gets its turn.
_EXPLORING_STEPS = 128
_FEW_TIMES = 400
_NO_MODES = np.empty(0)


class Stepper:
    """Solves the segments of one sweep, and keeps count of the steps and of how large y gets."""

    def __init__(self, solver: SegmentSolver, task: Pass, effort: Effort) -> None:
        self._solver, self._effort = solver, effort
        self.steps = self._crossings = self._exploring = self._convergence_failures = 0
        self._visited, self._fences = [task.start[None]], task.schedule.fences.tolist()
        budget = min(effort.most_steps, _PATIENCE) if effort.stop_if_stiff else 4 * effort.most_steps
        self._budget = 1 << (budget - 1).bit_length()

    def sample(
        self, origin: float, finish: float, y: Array, wanted: Array, modes: Array = _NO_MODES
    ) -> tuple[Array, Array]:
        """y at the `wanted` fractions of the segment, and at the finish."""
        plan, places = self._plan(origin, finish, wanted)
        values, _, stop = self._solve(origin, finish, y, plan, modes)
        if stop is not None:
            raise stop
        self.visit(values)
        return values[places], values[-1]

    def explore(
        self, origin: float, finish: float, y: Array, wanted: Array, modes: Array
    ) -> tuple[Array, Array, int, StoppedError | None]:
        """Distinct times and y there, as far as it can go; the steps that this took; and what stopped it.

        Past its switch, a branch may do anything. So few steps are allowed from one time to the next.
        """
        plan = self._plan(origin, finish, wanted)[0]._replace(most_steps=_EXPLORING_STEPS)
        values, steps, stop = self._solve(origin, finish, y, plan, modes, patient=False)
        self._exploring += steps
        if self._effort.stop_if_stiff and self._exploring > _PATIENCE:
            raise SeemsStiffError
        times = np.where(plan.grid < 1, origin + plan.grid * (finish - origin), finish)[: len(values)]
        distinct = np.append(times[1:] != times[:-1], True)[: len(times)]
        return times[distinct], values[distinct], steps, stop

    def end_leg(self, crossed: bool) -> None:
        self._crossings, self._exploring = self._crossings + crossed, 0

    def visit(self, values: Array) -> None:
        self._visited.append(values)
        if len(self._visited) > 256:
            self._visited = [np.array(self.extremes())]

    def extremes(self) -> tuple[Array, Array]:
        visited = np.concatenate(self._visited)
        return visited.min(axis=0), visited.max(axis=0)

    def _plan(self, origin: float, finish: float, wanted: Array) -> tuple[Plan, np.ndarray]:
        low, high = (origin, finish) if origin < finish else (finish, origin)
        fences = self._fences[bisect.bisect_right(self._fences, low) : bisect.bisect_left(self._fences, high)]
        shares = fractions(np.array(fences), origin, finish) if len(fences) > 1 else np.zeros(len(fences))
        plan = _kept_plan if len(wanted) + len(fences) <= _FEW_TIMES else _new_plan
        return plan(wanted.tobytes(), shares.tobytes(), self._budget)

    def _solve(
        self, origin: float, finish: float, y: Array, plan: Plan, modes: Array, patient: bool = True
    ) -> tuple[Array, int, StoppedError | None]:
        effort, progress = self._effort, self._solver.solve(origin, finish, y, modes, plan)
        self.steps += progress.steps
        self._convergence_failures += progress.convergence_failures
        stalled = progress.failure == "CV_TOO_MUCH_WORK"
        stiff = self.steps > 2000 and seems_stiff(self.steps, self._convergence_failures)
        if effort.stop_if_stiff and (stiff or (stalled and patient and effort.most_steps > _PATIENCE)):
            raise SeemsStiffError
        stop = None
        if (spent := self.steps > effort.allowed_steps(self._crossings)) or progress.failure:
            reached = origin + plan.grid[max(len(progress.values) - 1, 0)] * (finish - origin)
            stop = StoppedError(self._cause(progress, spent or stalled), reached)
            if spent:
                raise stop
        return progress.values, progress.steps, stop

    def _cause(self, progress: Progress, slow: bool) -> str:
        if (np.abs(progress.values) > 1e10 * self._effort.sizes).any():
            return "growth"
        return "nan" if "RHSFUNC" in progress.failure else "steps" if slow else "error test"


def _new_plan(wanted_bytes: bytes, fence_bytes: bytes, budget: int) -> tuple[Plan, np.ndarray]:
    """With the places of the wanted fractions in its grid.

    Even fences become a longest step. Crowded ones, as at a pulse, and those that stand twice each end a step.
    """
    wanted, fences = np.frombuffer(wanted_bytes), np.sort(np.frombuffer(fence_bytes))
    gap = 1 / (len(fences) + 1)
    crowded = np.flatnonzero(fences[2:] - fences[:-2] < gap / 2)
    twice = np.flatnonzero(fences[1:] == fences[:-1])
    stops = np.unique(fences[np.concatenate([crowded, crowded + 1, crowded + 2, twice])])
    # The even points show how large y gets.
    even = 1 << (2 * len(fences) + 1).bit_length()
    grid = np.unique(np.concatenate([wanted, stops, np.arange(even + 1) / even]))
    # CasADi limits the steps between outputs, not in all. Powers of two keep integrators reusable.
    most_steps = min(1 << int(min(budget / 50, 4000) + budget / len(grid)).bit_length(), 2**17)
    return Plan(grid, np.searchsorted(stops, grid).astype(float), 2 * gap, most_steps), np.searchsorted(grid, wanted)


_kept_plan = functools.lru_cache(maxsize=2048)(_new_plan)


def fractions(times: Array, origin: float | Array, finish: float | Array, counts: np.ndarray | None = None) -> Array:
    """How far through their segments the times are. Each segment has `counts` of them, or else all."""
    shares = np.where(np.abs(times - origin) > 4e-16 * np.abs(origin), times - origin, 0) / (finish - origin)
    # Rounded, short segments that are alike share an integrator. A long one may hold a layer too sharp for that.
    mantissas, exponents = np.frexp(shares)
    rounded = np.ldexp(np.round(mantissas * 2.0**40), exponents - 40)
    return np.where((len(times) if counts is None else counts) <= _FEW_TIMES, rounded, shares).clip(0, 1) + 0.0
