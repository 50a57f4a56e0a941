"""The compiled engine: the C in driver/ steps CasADi's own copy of CVODES on a kernel's generated C.

`casadi.integrator` wraps the same CVODES, but it times every right-hand-side call, which costs several times a small
kernel, and it hides the accepted steps, whose interpolants are the curve that a pass has to store.
"""

from collections.abc import Sequence

import numpy as np

from casadi_fim.numerics.curves.curve import NODES, Curve
from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.engines.binding import address_of
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import NO_TURNS, Effort, Outcome, Pass, SeemsStiffError, StoppedError, seems_stiff
from casadi_fim.numerics.values.arrays import Array

_MOST_STORED_BYTES = 4e9
_PATIENT_STEPS, _MOST_EXAMINED_STATES = 8000, 200


class NativeEngine:
    """Raises CompilationError when it cannot be built."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._code, self._driver = kernel, binding.code_of(kernel), binding.driver()
        # Python looks in between batches: for Ctrl-C, stiffness and runaway passes.
        self._batch = min(max(200_000 // kernel.size, 500), 2000)
        self._times, self._pieces = np.empty((2, self._batch + 1)), np.empty((self._batch, len(NODES), 0))
        self._addresses = address_of(self._times) + 8, 0, address_of(self._times[1])

    def run(self, task: Pass, effort: Effort) -> Outcome:
        if self._pieces.shape[2] != task.stored:
            self._pieces = np.empty((self._batch, len(NODES), task.stored))
            self._addresses = self._addresses[0], address_of(self._pieces), self._addresses[2]
        with binding.OpenPass(self._driver, self._code, task, effort) as p:
            breaks, coefficients, crossings = self._advance_to_end(p, task, effort)
            turns = p.turns() if p.state.turn_count else NO_TURNS
        if task.schedule.backward:
            breaks, coefficients, crossings = breaks[::-1], coefficients[::-1], crossings[::-1]
        curve = Curve(breaks, coefficients)
        return Outcome(p.y.copy(), p.samples, curve, p.lows, p.highs, p.state.steps, p.before_events, crossings, turns)

    def _advance_to_end(self, opened: binding.OpenPass, task: Pass, effort: Effort) -> Sequence[Array]:
        """The breaks and coefficients of the stored curve, and the crossings, in the order that the pass met them."""
        state, times, crossed = opened.state, self._times, 0
        batches: list[tuple[Array, Array]] = []
        pieces = self._pieces[:0]
        state.piece_ends, state.piece_coefficients, state.crossing_times = self._addresses
        times[0, 0] = state.time
        while True:
            status = self._driver.pass_advance(opened.address, self._batch)
            breaks = times[0, 1 if batches else 0 : state.pieces + 1].copy()
            batches.append((breaks, times[1, : state.crossings].copy()))
            pieces = _extended(pieces, self._pieces[: state.pieces])
            if status == binding.FINISHED:
                breaks, crossings = batches[0] if len(batches) == 1 else map(np.concatenate, zip(*batches, strict=True))
                return breaks, pieces, crossings
            crossed += state.crossings
            most_stored = _MOST_STORED_BYTES / (8 * len(NODES) * task.stored + 1)
            if status != binding.PAUSED or state.steps > min(effort.allowed_steps(crossed), most_stored):
                raise StoppedError(_cause(state, status, opened.y, effort.sizes), state.time)
            if effort.stop_if_stiff and (
                seems_stiff(state.steps, state.convergence_failures)
                or (len(batches).bit_count() == 1 and self._is_held_back(state, opened.y, task, effort, crossed))
            ):
                raise SeemsStiffError

    def _is_held_back(self, state: binding.Pass, y: Array, task: Pass, effort: Effort, crossed: int) -> bool:
        """At a tight tolerance the error test, not a failing iteration, can pin Adams to its limit of stability."""
        if state.steps < _PATIENT_STEPS or self._kernel.block_size > _MOST_EXAMINED_STATES:
            return False
        edges, way = task.schedule.edges, -1 if task.schedule.backward else 1
        restarts = crossed + np.sum(way * np.r_[edges, task.event_times] < way * state.time)
        if state.steps < 500 * restarts:
            return False
        rate = self._kernel.decay_rate([state.time, y, task.channels_at(state.time), task.constants], effort.sizes, way)
        return rate * abs(state.time - edges[::way][0]) / state.steps > 0.05


def _extended(pieces: Array, more: Array) -> Array:
    """In place, as a long curve may be most of a solve's memory."""
    if not (count := len(pieces)):
        return more.copy()
    pieces.resize((count + len(more), *more.shape[1:]), refcheck=False)
    pieces[count:] = more
    return pieces


def _cause(state: binding.Pass, status: int, y: Array, sizes: Array) -> str:
    if status == binding.SLIDING:
        return "sliding"
    if state.steps and not (np.abs(y) < 1e10 * sizes).all():
        return "growth"
    if state.last_nan_step >= max(0, state.steps - 200):
        return "nan"
    return "steps" if status == binding.PAUSED else "error test"
