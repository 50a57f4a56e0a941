"""The engine for machines without a C compiler: the same kernels, interpreted inside `casadi.integrator`.

That hides its steps, but extra outputs are cheap. So a curve is stored by sampling a mesh about as fine as the last
pass's steps, and the pass is repeated on a finer one only if that misses the tolerance.
"""

import numpy as np

from casadi_fim.numerics.approximation import MOST_PIECES, fit_pieces, piece_times, split
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, SeemsStiffError, StoppedError, seems_stiff
from casadi_fim.numerics.segment_solver import Crossing, Plan, SegmentSolver

_PATIENCE = 30_000  # Adams steps in a segment, past which BDF gets its turn.
_STEPS_TO_RESTART = 10
_MOST_REFINEMENTS = 25
_FEW_TIMES = 400
_CURVE_ERROR = 10  # In tolerances. The integration's own error is seldom smaller.


class InterpretedEngine:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._solver = kernel, SegmentSolver(kernel.function)
        self._pieces = 256

    def run(self, task: Pass, effort: Effort) -> Outcome:
        edges = task.schedule.restarting_at(task.event_times).edges
        if not task.stored:
            sweep = _Sweep(self._kernel, self._solver, task, effort, task.sample_times)
            return sweep.outcome(sweep.values, Curve.constant(np.empty(0), edges[-1]))
        starts, ends = split(edges[:-1], edges[1:], np.ceil(self._pieces * np.diff(edges) / np.ptp(edges) - 1e-6))
        for refinements in range(_MOST_REFINEMENTS):
            # All pieces come from one run: those of different runs would not quite join.
            times = piece_times(starts, ends)
            sweep = _Sweep(self._kernel, self._solver, task, effort, np.r_[times.ravel(), task.sample_times])
            values = sweep.values[: times.size, : task.stored].reshape(*times.shape, task.stored)
            sizes = np.maximum(effort.sizes, np.maximum(sweep.highs, -sweep.lows))[: task.stored]
            coefficients, counts = fit_pieces(values, _CURVE_ERROR * task.tolerance * sizes)
            counts[ends - starts < 1e-13 * np.maximum(np.abs(starts), np.abs(ends))] = 1
            if counts.max() == 1:
                wanted = self._pieces * 1.5 if refinements else self._pieces
                self._pieces = int(max(32, min(wanted, 1.5 * (sweep.steps - _STEPS_TO_RESTART * len(edges)))))
                return sweep.outcome(sweep.values[times.size :].copy(), Curve(np.r_[starts, edges[-1]], coefficients))
            if counts.sum() > MOST_PIECES:
                break
            starts, ends = split(starts, ends, counts)
        raise StoppedError("steps", np.nan)


class _Sweep:
    """One run through a pass, segment by segment, that gives y at `times`."""

    def __init__(self, kernel: Kernel, solver: SegmentSolver, task: Pass, effort: Effort, times: Array) -> None:
        self._solver, self._task, self._effort = solver, task, effort
        self.end = self.lows = self.highs = task.start
        self.steps = self._convergence_failures = 0
        self.values = np.empty((len(times), len(task.start)))
        self._kernel, self._before_events = kernel, np.empty((len(task.event_times), len(task.start)))
        edges, backward = task.schedule.restarting_at(task.event_times).edges, task.schedule.backward
        order = np.argsort(times, kind="stable")
        inside = times[order].clip(edges[0], edges[-1])
        firsts, lasts = np.searchsorted(inside, edges), np.searchsorted(inside, edges, side="right")
        events = np.r_[0, np.searchsorted(task.event_times, edges[1:]), len(task.event_times)]
        entries = task.schedule.edges[1:] if backward else task.schedule.edges[:-1]
        jumps = {} if task.jumps is None else dict(zip(entries, task.jumps, strict=False))
        way = -1 if backward else 1
        for i in range(len(edges))[::way]:
            if backward:
                self.end = self.end + jumps.get(edges[i], 0.0)
            else:
                self.values[order[firsts[i] : lasts[i]]] = self.end
            for index in range(events[i], events[i + 1])[::way]:
                self._apply_event(index, edges[i])
            if backward:
                self.values[order[firsts[i] : lasts[i]]] = self.end
            else:
                self.end = self.end + jumps.get(edges[i], 0.0)
            if 0 <= i + way < len(edges):
                between = order[lasts[min(i, i + way)] : firsts[max(i, i + way)]]
                self.values[between] = self._cross(edges[i], edges[i + way], times[between])

    def outcome(self, samples: Array, curve: Curve) -> Outcome:
        return Outcome(self.end, samples, curve, self.lows, self.highs, self.steps, self._before_events)

    def _apply_event(self, index: int, t: float) -> None:
        task, event = self._task, self._kernel.event
        assert event is not None
        channels = np.concatenate([[], *(curve.at(np.array([t]))[0] for curve in task.curves)])
        data = task.event_data.reshape(len(task.event_times), self._kernel.event_width)[index]
        self._before_events[index] = self.end
        self.end = event(t, self.end, channels, task.constants, data).full().ravel()
        if not np.isfinite(self.end).all():
            raise StoppedError("nan", t)
        self.lows, self.highs = np.minimum(self.lows, self.end), np.maximum(self.highs, self.end)

    def _cross(self, origin: float, finish: float, times: Array) -> Array:
        wanted = _fractions(times, origin, finish)
        plan = self._plan(origin, finish, wanted)
        crossing = self._solver.cross(self._task, self._effort, origin, finish, self.end, plan)
        self.steps += crossing.steps
        self._convergence_failures += crossing.convergence_failures
        stalled = crossing.failure == "CV_TOO_MUCH_WORK"
        stiff = self.steps > 2000 and seems_stiff(self.steps, self._convergence_failures)
        if self._effort.stop_if_stiff and (stiff or (stalled and self._effort.most_steps > _PATIENCE)):
            raise SeemsStiffError
        slow = stalled or self.steps > self._effort.most_steps
        if slow or crossing.failure:
            reached = plan.grid[max(len(crossing.values) - 1, 0)]
            raise StoppedError(self._cause(crossing, slow), origin + reached * (finish - origin))
        self.end = crossing.values[-1].copy()
        self.lows = np.minimum(self.lows, crossing.values.min(axis=0))
        self.highs = np.maximum(self.highs, crossing.values.max(axis=0))
        return crossing.values[np.searchsorted(plan.grid, wanted)]

    def _plan(self, origin: float, finish: float, wanted: Array) -> Plan:
        """Even fences become a longest step. Crowded ones, as at a pulse, each end a step."""
        fences, (low, high) = self._task.schedule.fences, sorted((origin, finish))
        fences = fences[np.searchsorted(fences, low, side="right") : np.searchsorted(fences, high)]
        gap, stops = 1 / (len(fences) + 1), np.empty(0)
        if len(fences) > 1:
            fences = np.sort(_fractions(fences, origin, finish))
            crowded = np.flatnonzero(fences[2:] - fences[:-2] < gap / 2)
            stops = fences[np.unique([crowded, crowded + 1, crowded + 2])]
        # The even points show how large y gets.
        even = 1 << (2 * len(fences) + 1).bit_length()
        grid = np.unique(np.concatenate([wanted, stops, np.arange(even + 1) / even]))
        # CasADi limits the steps between outputs, not in all. Powers of two keep integrators reusable.
        budget = min(self._effort.most_steps, _PATIENCE) if self._effort.stop_if_stiff else 4 * self._effort.most_steps
        most_steps = min(1 << int(min(budget / 50, 4000) + budget / len(grid)).bit_length(), 2**17)
        return Plan(grid, stops, 2 * gap, most_steps)

    def _cause(self, crossing: Crossing, slow: bool) -> str:
        if (np.abs(crossing.values) > 1e10 * self._effort.sizes).any():
            return "growth"
        return "nan" if "RHSFUNC" in crossing.failure else "steps" if slow else "error test"


def _fractions(times: Array, origin: float, finish: float) -> Array:
    """How far through the segment the times are."""
    rounding = 4e-16 * abs(origin)
    fractions = np.where(np.abs(times - origin) > rounding, times - origin, 0) / (finish - origin)
    # Rounded, short segments that are alike share an integrator. A long one may hold a layer too sharp for that.
    if len(times) <= _FEW_TIMES:
        mantissas, exponents = np.frexp(fractions)
        fractions = np.ldexp(np.round(mantissas * 2.0**40), exponents - 40)
    return fractions.clip(0, 1) + 0.0
