"""The compiled engine: the C in driver/ steps CasADi's own copy of CVODES on a kernel's generated C.

`casadi.integrator` wraps the same CVODES, but it times every right-hand-side call, which costs several times a small
kernel, and it hides the accepted steps, whose interpolants are the curve that a pass has to store.
"""

import ctypes

import numpy as np

from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import NODES, Curve
from casadi_fim.numerics.engines import binding
from casadi_fim.numerics.engines.binding import address_of
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, SeemsStiffError, StoppedError, seems_stiff

_MOST_STORED_BYTES = 4e9
_PATIENT_STEPS, _MOST_EXAMINED_STATES = 8000, 200


class NativeEngine:
    """Raises CompilationError when it cannot be built."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._code, self._driver = kernel, binding.code_of(kernel), binding.driver()
        # Python looks in between batches: for Ctrl-C, stiffness and runaway passes.
        self._batch = min(max(200_000 // kernel.size, 500), 2000)

    def run(self, task: Pass, effort: Effort) -> Outcome:
        with binding.OpenPass(self._driver, self._code, task, effort) as p:
            curve, crossings = self._advance_to_end(p.state, p.y, task, effort)
        return Outcome(p.y.copy(), p.samples, curve, p.lows, p.highs, p.state.steps, p.before_events, crossings)

    def _advance_to_end(self, state: binding.Pass, y: Array, task: Pass, effort: Effort) -> tuple[Curve, Array]:
        breaks, coefficients, crossings, crossed = [np.array([state.time])], [], [], 0
        most_stored = _MOST_STORED_BYTES / (8 * len(NODES) * task.stored + 1)
        while True:
            times, pieces = np.empty((2, self._batch)), np.empty((self._batch, len(NODES), task.stored))
            state.piece_ends, state.piece_coefficients = address_of(times), address_of(pieces)
            state.crossing_times = state.piece_ends + 8 * self._batch
            status = self._driver.pass_advance(ctypes.byref(state), self._batch)
            breaks.append(times[0, : state.pieces])
            coefficients.append(pieces[: state.pieces])
            crossings.append(times[1, : state.crossings])
            crossed += state.crossings
            if status == binding.FINISHED:
                break
            if status != binding.PAUSED or state.steps > min(effort.allowed_steps(crossed), most_stored):
                raise StoppedError(_cause(state, status, y, effort.sizes), state.time)
            if effort.stop_if_stiff and (
                seems_stiff(state.steps, state.convergence_failures)
                or (len(coefficients).bit_count() == 1 and self._is_held_back(state, y, task, effort, crossed))
            ):
                raise SeemsStiffError
        order = slice(None, None, -1 if task.schedule.backward else 1)
        joined = coefficients[0] if len(coefficients) == 1 else np.concatenate(coefficients)
        return Curve(np.concatenate(breaks)[order], joined[order]), np.concatenate(crossings)[order]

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


def _cause(state: binding.Pass, status: int, y: Array, sizes: Array) -> str:
    if status == binding.SLIDING:
        return "sliding"
    if state.steps and not (np.abs(y) < 1e10 * sizes).all():
        return "growth"
    if state.last_nan_step >= max(0, state.steps - 200):
        return "nan"
    return "steps" if status == binding.PAUSED else "error test"
