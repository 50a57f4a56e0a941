"""The mirror of driver/types.h, and the loading of the driver, of CVODES and of a kernel's library."""

import ctypes
import functools
import re
import struct
import weakref
from itertools import accumulate
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.numerics import passes
from casadi_fim.numerics.compiling.compiler import Recipe, build_together, load_library
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.curves import curve
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.switching.functions import MOST_REBOUNDS, SAME_TILT, SLACK

FINISHED, PAUSED, SLIDING = 0, 1, -103
_GENERATED = ("kernel", "event", "watch", "settle", "jump")
_CVODES_FUNCTIONS = """
    N_VMake_Serial N_VDestroy CVodeCreate CVodeInit CVodeReInit CVodeFree CVodeSVtolerances CVodeWFtolerances
    CVodeSetUserData CVodeSetErrFile CVodeSetMaxErrTestFails CVodeSetMaxConvFails CVodeSetStopTime CVode CVodeGetDky
    CVodeGetNumNonlinSolvConvFails CVSpgmr CVSpilsSetPreconditioner CVSpilsSetJacTimesVecFn
    N_VLinearSum_Serial N_VScale_Serial N_VInv_Serial N_VAbs_Serial N_VWrmsNorm_Serial"""


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Code(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "cvodes"),
        *_fields(ctypes.c_void_p * len(_GENERATED), "functions work_sizes"),
        *_fields(ctypes.c_void_p, "slots nodes to_coefficients"),
        *_fields(ctypes.c_double, "slack same_tilt"),
        *_fields(ctypes.c_int64, "size block_size block_count size_in_blocks event_width"),
        *_fields(ctypes.c_int64, "switch_count switches_read_channels most_rebounds"),
    ]


class Pass(ctypes.Structure):
    _fields_ = [
        *_fields(ctypes.c_void_p, "code curves constants sizes edges fences sample_times event_times event_data"),
        *_fields(ctypes.c_void_p, "watch y lows highs jumps samples before_events"),
        *_fields(ctypes.c_double, "tolerance"),
        *_fields(ctypes.c_int64, "constant_count curve_count edge_count fence_count sample_count event_count"),
        *_fields(ctypes.c_int64, "stored backward stiff watch_count"),
        *_fields(ctypes.c_double, "time"),
        *_fields(ctypes.c_void_p, "piece_ends piece_coefficients crossing_times turns"),
        *_fields(ctypes.c_int64, "steps convergence_failures last_nan_step pieces crossings turn_count turn_width"),
        *_fields(ctypes.c_void_p, "work"),
    ]


_CURVE = struct.Struct("2P3q24x")  # Its breaks, its coefficients and their shape.
_PASS = struct.Struct("16Pd10q")  # The fields that are given. Packing them is three times as quick as ctypes.


def address_of(array: Any) -> int:
    """`array.ctypes.data`, in a quarter of the time where the array allows it."""
    try:
        return ctypes.addressof(pointer(array))
    except TypeError:  # It is read-only.
        return array.ctypes.data


def _symbol(library: ctypes.CDLL, name: str) -> int | None:
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value


@functools.cache
def cvodes() -> ctypes.Array | None:
    """The addresses that the driver calls, which CasADi's Windows wheel does not export.

    CVSpgmr left CVODES in 3.0, so finding it vouches for the 2.x signatures.
    """
    for path in sorted(Path(ca.__file__).parent.glob("*casadi_integrator_cvodes.*")):
        try:
            library = ctypes.CDLL(str(path))
            addresses = [_symbol(library, name) for name in _CVODES_FUNCTIONS.split()]
        except (OSError, AttributeError):
            continue
        return (ctypes.c_void_p * len(addresses))(*addresses)
    return None


@functools.cache
def driver_recipe() -> Recipe:
    def read(name: str) -> str:
        text = (Path(__file__).with_name("driver") / name).read_text(encoding="utf-8")
        return re.sub(r'#include "(.+)"', lambda line: read(line[1]), text)

    source = read("pass.c")
    return Recipe(source, lambda: source, "-O2")


def driver() -> ctypes.CDLL:
    library = load_library(driver_recipe())
    if not library.pass_advance.argtypes:
        library.pass_open.argtypes = library.pass_close.argtypes = [ctypes.c_void_p]
        library.bridge_enter.argtypes = [ctypes.c_void_p, ctypes.c_double, ctypes.c_double, ctypes.c_void_p]
        library.bridge_event.argtypes = [ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p]
        library.pass_advance.argtypes = [ctypes.c_void_p, ctypes.c_int64]
    return library


_codes: weakref.WeakKeyDictionary[Kernel, Code] = weakref.WeakKeyDictionary()


def code_of(kernel: Kernel) -> Code:
    """Good for as long as the kernel lives."""
    if kernel not in _codes:
        build_together([driver_recipe(), kernel.recipe])
        library, switches = load_library(kernel.recipe), kernel.switches
        _codes[kernel] = Code(
            None,
            *(
                tuple(
                    _symbol(library, name + ending) if hasattr(library, f"{name}_work") else None for name in _GENERATED
                )
                for ending in ("", "_work")
            ),
            *map(address_of, (kernel.slots, curve.NODES, curve.NODE_VALUES_TO_COEFFICIENTS)),
            SLACK,
            SAME_TILT,
            *(kernel.size, kernel.block_size, len(kernel.slots), kernel.slots.max() + 1, kernel.event_width),
            *((switches.count, switches.reads_channels) if switches else (0, False)),
            MOST_REBOUNDS,
        )
    addresses = cvodes()
    _codes[kernel].cvodes = None if addresses is None else ctypes.addressof(addresses)
    return _codes[kernel]


class OpenPass:
    """The driver's state for a pass, and the memory that this points to, within a `with` block."""

    def __init__(self, library: ctypes.CDLL, code: Code, task: passes.Pass, effort: passes.Effort) -> None:
        size, schedule = len(task.start), task.schedule
        samples, events = len(task.sample_times), len(task.event_times)
        # One block, in the order of the struct's fields: asking NumPy for each address would outlast a short pass.
        parts = [task.constants, effort.sizes, schedule.edges, schedule.fences, task.sample_times, task.event_times]
        watch = passes.NO_TURNS if effort.watch is None else effort.watch.rows
        parts += [task.event_data.ravel(), watch.ravel(), task.start, task.start, task.start]
        block, self._taken = np.concatenate(parts, dtype=float), np.empty((samples + events, size))
        self.y, self.lows, self.highs = block[-3 * size :].reshape(3, size)
        self.samples, self.before_events, taken = self._taken[:samples], self._taken[samples:], address_of(self._taken)
        self._jumps = None if task.jumps is None else np.ascontiguousarray(task.jumps, dtype=float)
        curves = [
            _CURVE.pack(address_of(c.breaks), address_of(c.coefficients), *c.coefficients.shape)
            for c in task.curves
            if c.coefficients.size
        ]
        self._curves = bytearray().join(curves)
        fields = _PASS.pack(
            ctypes.addressof(code), address_of(self._curves),
            *accumulate([8 * len(part) for part in parts[:-1]], initial=address_of(block)),
            0 if self._jumps is None else address_of(self._jumps), taken, taken + 8 * samples * size, task.tolerance,
            len(task.constants), len(curves), len(schedule.edges), len(schedule.fences), samples, events, task.stored,
            schedule.backward, effort.stiff, len(watch),
        )  # fmt: skip
        self.state = Pass.from_buffer_copy(fields.ljust(ctypes.sizeof(Pass), b"\0"))
        self.address, self._driver = ctypes.addressof(self.state), library

    def turns(self) -> np.ndarray:
        count, width = self.state.turn_count, self.state.turn_width
        return np.frombuffer(ctypes.string_at(self.state.turns, 8 * count * width)).reshape(count, width)

    def __enter__(self) -> "OpenPass":
        if self._driver.pass_open(self.address):
            self._driver.pass_close(self.address)
            raise MemoryError("CVODES could not be set up")
        return self

    def __exit__(self, *_: object) -> None:
        self._driver.pass_close(self.address)
