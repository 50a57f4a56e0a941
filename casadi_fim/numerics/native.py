"""The compiled engine: driver.c steps CasADi's own copy of CVODES on a kernel's generated C.

`casadi.integrator` wraps the same CVODES, but it times every right-hand-side call, which costs several times a small
kernel, and it hides the accepted steps, whose interpolants are the curve that a pass has to store.
"""

import contextlib
import ctypes
import functools
from itertools import accumulate
from pathlib import Path

import casadi as ca
import numpy as np

from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.compiler import CompilationError, Recipe, build_together, load_library
from casadi_fim.numerics.curve import NODE_VALUES_TO_COEFFICIENTS, NODES, Curve
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, SeemsStiffError, StoppedError, seems_stiff

_FINISHED, _PAUSED, _NO_MEMORY = 0, 1, -101
_MOST_STORED_BYTES = 4e9
_PATIENT_STEPS, _MOST_EXAMINED_STATES = 8000, 200
_INTERPOLATION = (NODES, NODE_VALUES_TO_COEFFICIENTS.ravel())
_CVODES_FUNCTIONS = """
    N_VMake_Serial N_VGetArrayPointer N_VDestroy CVodeCreate CVodeInit CVodeReInit CVodeFree CVodeSVtolerances
    CVodeSetUserData CVodeSetErrFile CVodeSetMaxErrTestFails CVodeSetMaxConvFails CVodeSetStopTime CVode CVodeGetDky
    CVodeGetNumNonlinSolvConvFails CVSpgmr CVSpilsSetPreconditioner"""


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Curve(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "breaks coefficients"),
        *_fields(ctypes.c_int64, "pieces order channels first last piece"),
    ]


class _Pass(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "cvodes kernel event kernel_work event_work slots curves"),
        *_fields(
            ctypes.c_void_p, "constants sizes edges fences sample_times event_times event_data nodes to_coefficients"
        ),
        *_fields(ctypes.c_void_p, "y lows highs jumps samples before_events piece_ends piece_coefficients"),
        *_fields(ctypes.c_double, "tolerance time"),
        *_fields(ctypes.c_int64, "size block_size block_count curve_count edge_count fence_count sample_count stored"),
        *_fields(ctypes.c_int64, "event_count event_width backward stiff"),
        *_fields(ctypes.c_int64, "steps convergence_failures last_nan_step pieces"),
        *_fields(ctypes.c_void_p, "work"),
    ]


@functools.cache
def _cvodes() -> ctypes.Array:
    """The addresses that driver.c calls. CVSpgmr left CVODES in 3.0, so finding it vouches for the 2.x signatures."""
    for path in sorted(Path(ca.__file__).parent.glob("*casadi_integrator_cvodes.*")):
        try:
            library = ctypes.CDLL(str(path))
            addresses = [_address(library, name) for name in _CVODES_FUNCTIONS.split()]
        except (OSError, AttributeError):
            continue
        return (ctypes.c_void_p * len(addresses))(*addresses)
    raise CompilationError("this build of CasADi does not expose CVODES 2")


@functools.cache
def _driver_recipe() -> Recipe:
    source = Path(__file__).with_name("driver.c").read_text(encoding="utf-8")
    return Recipe(source, lambda: source, "-O1")


def prepare(*kernels: Kernel) -> None:
    """Compile at once whatever these kernels will need."""
    with contextlib.suppress(CompilationError):
        build_together([_driver_recipe(), *(kernel.recipe for kernel in kernels)])


def _data(array: Array) -> int:
    """`array.ctypes.data`, in half the time where the array allows it."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def _address(library: ctypes.CDLL, name: str) -> int | None:
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value


class NativeEngine:
    """Raises CompilationError when it cannot be built."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        cvodes = ctypes.addressof(_cvodes())
        prepare(kernel)
        library, self._driver = load_library(kernel.recipe), load_library(_driver_recipe())
        self._driver.pass_advance.argtypes = [ctypes.c_void_p, ctypes.c_int64]
        names = ("kernel", "event", "kernel_work", "event_work")
        code = (_address(library, name) if hasattr(library, name) else None for name in names)
        self._code = (cvodes, *code, _data(kernel.slots))
        # Python looks in between batches: for Ctrl-C, stiffness and runaway passes.
        self._batch = int(np.clip(200_000 // kernel.size, 500, 2000))

    def run(self, task: Pass, effort: Effort) -> Outcome:
        size, schedule, samples = len(task.start), task.schedule, np.empty((len(task.sample_times), len(task.start)))
        jumps = None if task.jumps is None else np.ascontiguousarray(task.jumps, dtype=float)
        # One block, in the order of the struct's fields: asking NumPy for each address would outlast a short pass.
        parts = [task.constants, effort.sizes, schedule.edges, schedule.fences, task.sample_times]
        parts += [task.event_times, task.event_data.ravel(), *_INTERPOLATION, *[task.start] * 3]
        before_events = np.empty((len(task.event_times), size))
        block = np.concatenate(parts, dtype=float)
        addresses = accumulate((8 * len(part) for part in parts[:-1]), initial=_data(block))
        y, lows, highs = block[-3 * size :].reshape(3, size)
        used = [curve for curve in task.curves if curve.channels]
        curves = (_Curve * len(used))(
            *(_Curve(_data(c.breaks), _data(c.coefficients), *c.coefficients.shape) for c in used)
        )
        state = _Pass(
            *self._code,
            ctypes.addressof(curves),
            *addresses,
            jumps=None if jumps is None else _data(jumps),
            samples=_data(samples),
            before_events=_data(before_events),
            event_count=len(before_events),
            event_width=self._kernel.event_width,
            tolerance=task.tolerance,
            size=size,
            block_size=self._kernel.block_size,
            block_count=len(self._kernel.slots),
            curve_count=len(curves),
            edge_count=len(schedule.edges),
            fence_count=len(schedule.fences),
            sample_count=len(samples),
            stored=task.stored,
            backward=schedule.backward,
            stiff=effort.stiff,
        )
        try:
            if self._driver.pass_open(ctypes.byref(state)):
                raise MemoryError("CVODES could not be set up")
            curve = self._advance_to_end(state, y, task, effort)
        finally:
            self._driver.pass_close(ctypes.byref(state))
        return Outcome(y.copy(), samples, curve, lows, highs, state.steps, before_events)

    def _advance_to_end(self, state: _Pass, y: Array, task: Pass, effort: Effort) -> Curve:
        breaks, coefficients = [np.array([state.time])], []
        most_steps = min(effort.most_steps, _MOST_STORED_BYTES / (8 * len(NODES) * task.stored + 1))
        while True:
            ends, pieces = np.empty(self._batch), np.empty((self._batch, len(NODES), task.stored))
            state.piece_ends, state.piece_coefficients = _data(ends), _data(pieces)
            status = self._driver.pass_advance(ctypes.byref(state), self._batch)
            breaks.append(ends[: state.pieces])
            coefficients.append(pieces[: state.pieces])
            if status == _FINISHED:
                break
            if status != _PAUSED or state.steps > most_steps:
                raise StoppedError(_cause(state, status, y, effort.sizes), state.time)
            if effort.stop_if_stiff and (
                seems_stiff(state.steps, state.convergence_failures)
                or (len(coefficients).bit_count() == 1 and self._is_held_back(state, y, task, effort))
            ):
                raise SeemsStiffError
        order = slice(None, None, -1 if task.schedule.backward else 1)
        joined = coefficients[0] if len(coefficients) == 1 else np.concatenate(coefficients)
        return Curve(np.concatenate(breaks)[order], joined[order])

    def _is_held_back(self, state: _Pass, y: Array, task: Pass, effort: Effort) -> bool:
        """At a tight tolerance the error test, not a failing iteration, can pin Adams to its limit of stability."""
        edges, backward = task.schedule.edges, task.schedule.backward
        begin, segments = (
            (edges[-1], np.sum(edges > state.time)) if backward else (edges[0], np.sum(edges < state.time))
        )
        segments += len(task.event_times)
        if state.steps < max(_PATIENT_STEPS, 500 * segments) or self._kernel.block_size > _MOST_EXAMINED_STATES:
            return False
        channels = np.concatenate([[], *(curve.at(np.array([state.time]))[0] for curve in task.curves)])
        rate = self._kernel.decay_rate([state.time, y, channels, task.constants], effort.sizes, -1 if backward else 1)
        return rate * abs(state.time - begin) / state.steps > 0.05


def _cause(state: _Pass, status: int, y: Array, sizes: Array) -> str:
    if state.steps and not (np.abs(y) < 1e10 * sizes).all():
        return "growth"
    if state.last_nan_step >= max(0, state.steps - 200):
        return "nan"
    return "steps" if status == _PAUSED else "error test"
