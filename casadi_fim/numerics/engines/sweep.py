"""One run through a pass inside `casadi.integrator`, from each restart to the next."""

import numpy as np

from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.engines.legs import Itinerary
from casadi_fim.numerics.engines.segment_solver import SegmentSolver
from casadi_fim.numerics.engines.stepper import Stepper
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, StoppedError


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
        self._kernel, self._task, self._itinerary = kernel, task, itinerary
        self._stepper = Stepper(solver, task, effort)
        self.end = task.start
        self.values = np.empty((len(times), kernel.size))
        self._before_events = np.empty((len(task.event_times), kernel.size))
        self._go_through(times)
        self.steps, (self.lows, self.highs) = self._stepper.steps, self._stepper.extremes(self.end)
        self.crossings = np.sort(itinerary.crossings) if itinerary else np.empty(0)

    def outcome(self, samples: Array, curve: Curve) -> Outcome:
        return Outcome(self.end, samples, curve, self.lows, self.highs, self.steps, self._before_events, self.crossings)

    def _go_through(self, times: Array) -> None:
        task, backward = self._task, self._task.schedule.backward
        edges, way = task.schedule.restarting_at(task.event_times).edges, -1 if backward else 1
        order = np.argsort(times, kind="stable")
        ascending = times[order].clip(edges[0], edges[-1])
        firsts, lasts = np.searchsorted(ascending, edges), np.searchsorted(ascending, edges, side="right")
        events = np.r_[0, np.searchsorted(task.event_times, edges[1:]), len(task.event_times)]
        entries = task.schedule.edges[1:] if backward else task.schedule.edges[:-1]
        jumps = {} if task.jumps is None else dict(zip(entries, task.jumps, strict=False))
        for i in range(len(edges))[::way]:
            for happening in ("samples", "events", "jump")[::way]:
                if happening == "samples" and lasts[i] > firsts[i]:
                    self.values[order[firsts[i] : lasts[i]]] = self.end
                elif happening == "events":
                    for index in range(events[i], events[i + 1])[::way]:
                        self._apply_event(index, edges[i])
                elif happening == "jump" and edges[i] in jumps:
                    self.end = self.end + jumps[edges[i]]
            if 0 <= i + way < len(edges):
                between = slice(lasts[min(i, i + way)], firsts[max(i, i + way)])
                self.values[order[between]] = self._travel(edges[i], edges[i + way], ascending[between])

    def _apply_event(self, index: int, t: float) -> None:
        task = self._task
        self._before_events[index] = self.end
        data = task.event_data.reshape(len(task.event_times), self._kernel.event_width)[index]
        self.end = self._stepper.event(t, self.end, data)
        if not np.isfinite(self.end).all():
            raise StoppedError("nan", t)

    def _travel(self, origin: float, finish: float, times: Array) -> Array:
        if self._itinerary is None:
            values, self.end = self._stepper.sample(origin, finish, self.end, times)
            return values
        legs, self.end = self._itinerary.legs(self._stepper, origin, finish, self.end)
        values = np.empty((len(times), self._kernel.size))
        for leg in legs:
            inside = ((times - leg.origin) * (finish - origin) > 0) & ((times - leg.finish) * (finish - origin) <= 0)
            if inside.any():
                values[inside] = self._stepper.sample(leg.origin, leg.finish, leg.start, times[inside], leg.modes)[0]
        return values
