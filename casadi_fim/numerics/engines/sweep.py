"""One run through a pass inside `casadi.integrator`, from each restart to the next."""

import math

import numpy as np

from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.engines.legs import Itinerary
from casadi_fim.numerics.engines.segment_solver import SegmentSolver
from casadi_fim.numerics.engines.stepper import Stepper, fractions
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import NO_TURNS, Effort, Outcome, Pass, StoppedError
from casadi_fim.numerics.values.arrays import Array


class Sweep:
    """Gives y at `times`, as `values`. Sweeps that share an `itinerary` cross their switches at the same times."""

    def __init__(
        self,
        kernel: Kernel,
        solver: SegmentSolver,
        task: Pass,
        effort: Effort,
        times: Array,
        itinerary: Itinerary | None,
    ) -> None:
        self._system, self._task, self._itinerary = solver.system, task, itinerary
        self._event_data = np.array(task.event_data, float).reshape(len(task.event_times), kernel.event_width)
        self._stepper = Stepper(solver, task, effort)
        self.end = task.start
        self.values = np.empty((len(times), kernel.size))
        self._before_events = np.empty((len(task.event_times), kernel.size))
        self._go_through(times)
        self._stepper.visit(self.end[None])
        self.steps, (self.lows, self.highs) = self._stepper.steps, self._stepper.extremes()
        self.crossings = np.sort(itinerary.crossings) if itinerary else np.empty(0)

    def outcome(self, samples: Array, curve: Curve) -> Outcome:
        turns = np.array(self._itinerary.turns) if self._itinerary and self._itinerary.turns else NO_TURNS
        found = (self._before_events, self.crossings, turns)
        return Outcome(self.end, samples, curve, self.lows, self.highs, self.steps, *found)

    def _go_through(self, times: Array) -> None:
        task, way = self._task, -1 if self._task.schedule.backward else 1
        edges = task.schedule.restarting_at(task.event_times).edges
        order = np.argsort(times, kind="stable")
        times = times[order].clip(edges[0], edges[-1])
        firsts, lasts = (
            np.searchsorted(times, edges, "left").tolist(),
            np.searchsorted(times, edges, "right").tolist(),
        )
        segments = np.searchsorted(edges[1:-1], times)
        origins, finishes = edges[segments + (way < 0)], edges[segments + (way > 0)]
        shares = fractions(times, origins, finishes, np.bincount(segments, minlength=1)[segments])
        events = [0, *np.searchsorted(task.event_times, edges[1:]).tolist(), len(task.event_times)]
        entries = task.schedule.edges[1:] if way < 0 else task.schedule.edges[:-1]
        jumps = {} if task.jumps is None else dict(zip(entries.tolist(), task.jumps, strict=False))
        values, instants = np.empty_like(self.values), edges.tolist()
        for i, t in list(enumerate(instants))[::way]:
            for happening in ("samples", "events", "jump")[::way]:
                if happening == "samples" and lasts[i] > firsts[i]:
                    values[firsts[i] : lasts[i]] = self.end
                elif happening == "events" and events[i + 1] > events[i]:
                    self._apply_events(range(events[i], events[i + 1])[::way], t)
                elif happening == "jump" and t in jumps:
                    self.end = self.end + jumps[t]
            if 0 <= i + way < len(instants):
                inside = slice(lasts[min(i, i + way)], firsts[max(i, i + way)])
                if self._itinerary is None:
                    values[inside], self.end = self._stepper.sample(t, instants[i + way], self.end, shares[inside])
                else:
                    values[inside] = self._follow_legs(self._itinerary, t, instants[i + way], times[inside])
        self.values[order] = values

    def _apply_events(self, indices: range, t: float) -> None:
        for index in indices:
            self._before_events[index] = self.end
            self.end = self._system.event(t, self.end, self._event_data[index])
            if not math.isfinite(self.end.sum()):
                raise StoppedError("nan", t)

    def _follow_legs(self, itinerary: Itinerary, origin: float, finish: float, times: Array) -> Array:
        legs, self.end = itinerary.legs(self._stepper, origin, finish, self.end)
        values, way = np.empty((len(times), len(self.end))), np.sign(finish - origin)
        for leg in legs:
            if (inside := ((times - leg.origin) * way > 0) & ((times - leg.finish) * way <= 0)).any():
                wanted = fractions(times[inside], leg.origin, leg.finish)
                values[inside] = self._stepper.sample(leg.origin, leg.finish, leg.start, wanted, leg.modes)[0]
        return values
