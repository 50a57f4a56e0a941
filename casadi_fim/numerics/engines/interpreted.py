"""The engine for machines where the driver cannot run: the same kernels, inside `casadi.integrator`.

That hides its steps, but extra outputs are cheap. So a curve is stored by sampling a mesh about as fine as the last
pass's steps, and the pass is repeated on a finer one only if that misses the tolerance.
"""

import contextlib

import numpy as np

from casadi_fim.numerics.curves.approximation import MOST_PIECES, fit_pieces, piece_times, split
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.engines.bridge import CompiledSystem
from casadi_fim.numerics.engines.legs import Itinerary
from casadi_fim.numerics.engines.segment_solver import SegmentSolver
from casadi_fim.numerics.engines.sweep import Sweep
from casadi_fim.numerics.engines.systems import InterpretedSystem
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, StoppedError
from casadi_fim.numerics.symbolic.calls import explained_calls
from casadi_fim.numerics.values.arrays import Array

_STEPS_TO_RESTART = 10
_MOST_REFINEMENTS = 25
_CURVE_ERROR = 10  # In tolerances. The integration's own error is seldom smaller.


class InterpretedEngine:
    def __init__(self, kernel: Kernel, *, compiled: bool = False) -> None:
        """Raises CompilationError if the rate is to be `compiled` and cannot be."""
        self._kernel = kernel
        self._solver = SegmentSolver(kernel, CompiledSystem(kernel) if compiled else InterpretedSystem(kernel))
        self._pieces, self._levels = 256, np.ones(kernel.block_size)
        self._is_signed = np.zeros(kernel.block_size, bool)

    def run(self, task: Pass, effort: Effort) -> Outcome:
        """Here the absolute tolerances are constant. So under a watch, a pass is repeated until they are low enough."""
        if effort.watch is None:
            return self._run(task, effort, effort.sizes)
        n, levels, last_lows = self._kernel.block_size, self._levels, np.array(np.inf)
        while True:
            lowered = effort._replace(sizes=effort.sizes * self._kernel.spread(levels))
            outcome = self._run(task, lowered, effort.sizes)
            peaks = np.maximum(effort.sizes, outcome.peaks)[:n]
            troughs = np.where(task.start != 0, np.maximum(outcome.lows, -outcome.highs), outcome.end)[:n]
            # A change of sign may be the error of a trough that was not followed. One that is real comes again.
            self._is_signed |= np.isclose(outcome.lows[:n], last_lows, 1e-3, 0) & (troughs < 0)
            is_lost = (task.start[:n] != 0) & (troughs < 0) & ~self._is_signed
            troughs = np.where(is_lost, task.tolerance * lowered.sizes[:n], troughs)
            values = np.vstack([outcome.samples[:, :n], outcome.before_events[:, :n], outcome.end[:n], troughs])
            self._levels, last_lows = effort.watch.levels(values, peaks).min(axis=0), outcome.lows[:n]
            if (self._levels >= 1e-2 * levels).all():
                return outcome
            levels = np.minimum(levels, self._levels)

    def _run(self, task: Pass, effort: Effort, sizes: Array) -> Outcome:
        with (
            explained_calls() if self._kernel.calls_out else contextlib.nullcontext(),
            self._solver.running(task, effort),
        ):
            itinerary = Itinerary(self._kernel, task, effort) if self._kernel.switches else None
            if task.stored:
                return self._run_storing(task, effort, sizes, itinerary)
            sweep = Sweep(self._kernel, self._solver, task, effort, task.sample_times, itinerary)
            return sweep.outcome(sweep.values, Curve.constant(np.empty(0), task.schedule.edges[-1]))

    def _run_storing(self, task: Pass, effort: Effort, sizes: Array, itinerary: Itinerary | None) -> Outcome:
        edges = task.schedule.restarting_at(task.event_times).edges
        if itinerary:
            edges = np.union1d(edges, Sweep(self._kernel, self._solver, task, effort, np.empty(0), itinerary).crossings)
        starts, ends = split(edges[:-1], edges[1:], np.ceil(self._pieces * np.diff(edges) / np.ptp(edges) - 1e-6))
        for refinements in range(_MOST_REFINEMENTS):
            # All pieces come from one run: those of different runs would not quite join.
            times = piece_times(starts, ends)
            sweep = Sweep(self._kernel, self._solver, task, effort, np.r_[times.ravel(), task.sample_times], itinerary)
            values = sweep.values[: times.size, : task.stored].reshape(*times.shape, task.stored)
            allowed = np.maximum(sizes, np.maximum(sweep.highs, -sweep.lows))
            if effort.watch is not None:
                n = self._kernel.block_size
                levels = effort.watch.levels(np.abs(values[:, :, :n]).max(axis=1), allowed[:n])
                allowed = (allowed * self._kernel.spread(levels).clip(effort.sizes / sizes))[:, None]
            coefficients, counts = fit_pieces(values, _CURVE_ERROR * task.tolerance * allowed[..., : task.stored])
            counts[ends - starts < 1e-13 * np.maximum(np.abs(starts), np.abs(ends))] = 1
            if counts.max() == 1:
                wanted = self._pieces * 1.5 if refinements else self._pieces
                self._pieces = int(max(32, min(wanted, 1.5 * (sweep.steps - _STEPS_TO_RESTART * len(edges)))))
                return sweep.outcome(sweep.values[times.size :].copy(), Curve(np.r_[starts, edges[-1]], coefficients))
            if counts.sum() > MOST_PIECES:
                break
            starts, ends = split(starts, ends, counts)
        raise StoppedError("steps", np.nan)
