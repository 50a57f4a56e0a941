"""Running passes with no choices left to the user: the engine, the method and the absolute tolerances."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from casadi_fim.errors import FimWarning, IntegrationError, SlidingError
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.compiling.compiler import CompilationError, Recipe, build_together
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.engines.interpreted import InterpretedEngine
from casadi_fim.numerics.engines.native import NativeEngine
from casadi_fim.numerics.engines.sizing import SMALLEST, Sizing
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.notices import notify_once
from casadi_fim.numerics.passes import Effort, Outcome, Pass, SeemsStiffError, StoppedError, Watch
from casadi_fim.numerics.symbolic.powers import Bases
from casadi_fim.numerics.values.arrays import Array

# For every figure that is reported.
TIGHT_TOLERANCE = 1e-10

_MOST_STEPS = 1_000_000
_STEPS_PER_RESTART, _STEPS_PER_PIECE = 300, 100
_TOO_COARSE = 30
_SCOUTING_TOLERANCE, _UNTESTED = 1e-6, 1e60

_CAUSES = {
    "growth": "the solution blows up{when}. Check the model's signs, the parameter values and the input, or shorten "
    "the experiment",
    "nan": "the model or its derivatives give NaN or infinity{when}. Unless the solution blows up, look for a division "
    "by zero, or a root, power or logarithm of a value that reaches zero",
    "steps": "it needs too many steps{when}. The solution may blow up, oscillate very fast, or cross a switch ever "
    "more often: smooth that with tanh()",
    "sliding": "the motion slides along a switch{when}: the rate on each side of an if_else, sign or comparison points "
    "back at it, as when dry friction sticks. Either smooth that with tanh(), as in tanh(v / 0.001) for sign(v), or "
    "write what happens on the switch as a branch of its own",
    "error test": "the step size collapsed{when}. The solution may blow up there, or the model may be singular or "
    "discontinuous",
}
_UNWATCHED = (
    "A state falls so far below its peak that it cannot be followed, yet an output or its own growth magnifies it. "
    "What depends on it is unreliable. Make its logarithm the state, or shorten the experiment."
)


class Integrator:
    """Runs passes of one kernel, and learns from each how large the components are and whether they are stiff.

    The absolute tolerances follow those sizes, so accuracy does not depend on units; `sizes` is the first guess. As it
    remembers, an integrator belongs to one solve and one thread, which also keeps results repeatable.
    """

    def __init__(
        self, kernel: Kernel, sizes: Array, least: Callable[[Array], Array] | None = None, watch: Watch | None = None,
        most: Array | None = None,
    ) -> None:  # fmt: skip
        """`least` gives, from the components' peaks, sizes below which they are not worth following.

        No size is taken to be above `most`, whatever its peak.
        """
        self._kernel, self.sizes, self.watch = kernel, np.maximum(sizes, SMALLEST), watch
        self._sizing = Sizing(kernel.slots, self.sizes, least, most)
        self.stiff = False
        self._most_steps_seen, self._tries_faint = 0, True
        self._engine = _engine_for(kernel) if kernel.size else None

    def run(self, task: Pass, *, trial: bool = False) -> Outcome:
        """Raises IntegrationError. A `trial`, which a search can do without, is given up early if it is very slow."""
        if self._engine is None:
            return _without_states(task)
        if not math.isfinite(sum(task.start.tolist())):
            raise IntegrationError("The integration cannot start: the initial state or its derivative is not finite.")
        if len(task.event_times) and (
            self._kernel.event is None or task.event_data.size != len(task.event_times) * self._kernel.event_width
        ):
            raise ValueError("Events need a kernel that has one, and a row of its data for each.")
        if landmarks := self._kernel.landmarks:
            stops = landmarks.between(task.schedule.edges[0], task.schedule.edges[-1], task.constants)
            task = dataclasses.replace(task, schedule=task.schedule.stopping_at(stops))
        if self._kernel.bases and task.stored < self._kernel.block_size:
            task = dataclasses.replace(task, stored=self._kernel.block_size)
        most_steps = _MOST_STEPS + _STEPS_PER_RESTART * (len(task.schedule.edges) + len(task.event_times))
        most_steps += _STEPS_PER_PIECE * max((len(curve.breaks) for curve in task.curves), default=0)
        if trial and self._most_steps_seen:
            most_steps = min(most_steps, 10_000 + 30 * self._most_steps_seen)
        outcome = self._watched_if_possible(task, most_steps, trial)
        if not trial:
            self._most_steps_seen = max(self._most_steps_seen, outcome.steps)
        self._most_steps_seen = self._most_steps_seen or outcome.steps
        if not self._sizing.is_as_before(outcome):
            outcome = self._with_fitting_sizes(task, outcome)
        if task.tolerance <= TIGHT_TOLERANCE:
            outcome = self._with_faint_blocks(task, outcome)
        if self._kernel.bases:
            _require_real_powers(self._kernel.bases, self._kernel.block_size, task, outcome)
        return outcome

    def _watched_if_possible(self, task: Pass, most_steps: int, trial: bool) -> Outcome:
        """A watched state that is the rounding error of larger terms cannot be followed."""
        sizes, watch = self._sizing.above_blur(self.sizes, task.tolerance), self.watch
        if watch is None or trial:
            return self._by_either_method(task, sizes, most_steps)
        with contextlib.suppress(IntegrationError):
            return self._by_either_method(task, sizes, most_steps)
        self.watch = None
        try:
            outcome = self._by_either_method(task, sizes, most_steps)
        except IntegrationError:
            self.watch = watch
            raise
        warnings.warn(_UNWATCHED, FimWarning, stacklevel=2)
        return outcome

    def _with_fitting_sizes(self, task: Pass, outcome: Outcome) -> Outcome:
        for _ in range(5):
            used = self._sizing.above_blur(self.sizes, task.tolerance)
            wanted = self._sizing.wanted(task, outcome, self.sizes)
            usable = self._sizing.above_blur(wanted, task.tolerance)
            if (usable * _TOO_COARSE >= used).all():
                # Growing slowly keeps one wild trial from spoiling the next pass.
                self.sizes = np.minimum(wanted, np.sqrt(wanted) * np.sqrt(self.sizes))
                self._sizing.remember(outcome, self.sizes, wanted)
                break
            try:
                outcome = self._by_either_method(task, usable, 4000 + 10 * outcome.steps, last_resort=False)
                self.sizes = wanted
            except IntegrationError:
                # Some component is rounding noise, which cannot be followed: most likely the one that shrank most.
                shrinkage = usable / used
                noise = shrinkage <= min(1e3 * shrinkage.min(), 1 / _TOO_COARSE)
                self._sizing.floors[noise] = used[noise]
        return outcome

    def _with_faint_blocks(self, task: Pass, outcome: Outcome) -> Outcome:
        """What seems lost in rounding may be a derivative in an unknown that is nearly zero, and easy to follow."""
        assert self._engine is not None
        usable = self._sizing.above_blur(self.sizes, task.tolerance)
        if self._tries_faint and usable is not self.sizes and (usable > _TOO_COARSE * self.sizes).any():
            try:
                effort = Effort(self.sizes, self.stiff, 2000 + outcome.steps, not self.stiff, self.watch)
                return self._engine.run(task, effort)
            except (StoppedError, SeemsStiffError):
                self._tries_faint = False
        return outcome

    def _by_either_method(self, task: Pass, sizes: Array, most_steps: int, last_resort: bool = True) -> Outcome:
        assert self._engine is not None
        first_effort = Effort(sizes, self.stiff, most_steps, not self.stiff, self.watch)
        efforts = [first_effort, first_effort._replace(stiff=not self.stiff, stop_if_stiff=False)]
        stops, needs_scout = [], len(self._kernel.slots) > 1 or task.tolerance < _SCOUTING_TOLERANCE / 100
        for effort in efforts:
            try:
                if effort.stiff and needs_scout and not self._most_steps_seen:
                    effort = self._scouted(task, effort)
                outcome = self._engine.run(task, effort)
            except SeemsStiffError:
                if last_resort:  # A switch in the model looks like stiffness, yet may defeat BDF.
                    efforts.append(Effort(sizes, False, min(most_steps, 50_000), False, self.watch))
            except StoppedError as stop:
                stops.append(stop)
                if stop.cause == "sliding" or (stop.cause == "steps" and (effort.stiff or not last_resort)):
                    break
            else:
                self.stiff = effort.stiff
                return outcome
        first = stops[-1] if stops[-1].cause == "sliding" else stops[0]
        when = f" near t = {first.time:.6g}" if np.isfinite(first.time) else ""
        kind = SlidingError if first.cause == "sliding" else IntegrationError
        raise kind(f"The integration failed: {_CAUSES[first.cause].format(when=when)}.")

    def _scouted(self, task: Pass, effort: Effort) -> Effort:
        """Stiff steps are dear, and stiff components are of all sizes. So a rough pass corrects the first guess.

        It leaves the derivatives out of its error test. Where their guess is far too small, they would stall it.
        """
        assert self._engine is not None
        with contextlib.suppress(StoppedError):
            rough, sizes = dataclasses.replace(task, tolerance=_SCOUTING_TOLERANCE, stored=0), effort.sizes.copy()
            sizes[self._kernel.block_size : self._kernel.slots.max() + 1] *= _UNTESTED
            outcome = self._engine.run(rough, effort._replace(sizes=sizes, most_steps=effort.most_steps // 50))
            self.sizes = self._sizing.wanted(task, outcome, self.sizes)
        return effort._replace(sizes=self._sizing.above_blur(self.sizes, task.tolerance))


def _require_real_powers(bases: Bases, states: int, task: Pass, outcome: Outcome) -> None:
    """In the middle of each step."""
    times = (outcome.curve.breaks[1:] + outcome.curve.breaks[:-1]) / 2
    channels = np.hstack([np.empty((len(times), 0)), *(curve.at(times) for curve in task.curves)])
    point = (outcome.curve.at(times)[:, :states], channels, task.constants)
    peaks = outcome.peaks[:states]
    bases.require_real(times, *point, peaks=peaks, tolerance=task.tolerance, owner="dynamics")


def _engine_for(kernel: Kernel) -> NativeEngine | InterpretedEngine:
    try:
        return NativeEngine(kernel) if binding.cvodes() else InterpretedEngine(kernel, compiled=True)
    except CompilationError as error:
        notify_once(f"Running interpreted, which is several times slower, because {error}. {error.remedy}".strip())
        return InterpretedEngine(kernel)


def _without_states(task: Pass) -> Outcome:
    none = np.empty(0)
    samples, before_events = np.empty((len(task.sample_times), 0)), np.empty((len(task.event_times), 0))
    curve = Curve(task.schedule.edges[[0, -1]], np.empty((1, 1, 0)))
    return Outcome(none, samples, curve, none, none, 0, before_events, none)


def prepare(kernels: list[Kernel], batches: Sequence[Batch] = (), *others: Recipe) -> None:
    """Compile these and whatever the kernels will need side by side, which shortens a first run."""
    with contextlib.suppress(CompilationError):
        recipes = [kernel.recipe for kernel in kernels if kernel.size] + [batch.recipe for batch in batches]
        build_together([*others, binding.driver_recipe(), *recipes])


def worth_following(peaks: Array, units: Array) -> Array:
    """Floors for components that are comparable in these units. Far below the largest, one may be rounding noise."""
    return 1e-3 * (peaks / units).max() * units
