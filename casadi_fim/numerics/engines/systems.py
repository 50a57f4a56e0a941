"""A kernel as the equations of a `casadi.integrator`, interpreted.

The parameters are the segment's origin, time scale and two ends, then the sizes of y, the constants and the modes.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Pass
from casadi_fim.numerics.values.arrays import Array

# CasADi takes times within 1e-9 of each other to be the same. On this span that is the resolution of a double.
SPAN = 2.0**23


class InterpretedSystem:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel.switches.lenient_rate if kernel.switches else kernel.function
        self._event = kernel.event
        self._curves: list[Curve] = []
        self._rates: dict[tuple, ca.Function] = {}
        self._row = functools.lru_cache(maxsize=8)(_row_function)
        self._systems: dict[bool, tuple[ca.Function, dict[str, Any]]] = {}
        self._fixed = np.empty(0)
        self.parameter_count: int = 4 + kernel.size + self._kernel.numel_in(3)

    @contextlib.contextmanager
    def reading(self, task: Pass, effort: Effort) -> Iterator[bool]:
        """For as long as a pass runs. Yields whether that changes the equations, of which the curves are part."""
        self._task = task
        self._fixed, used = np.r_[effort.sizes, task.constants], [curve for curve in task.curves if curve.channels]
        if changed := used != self._curves:
            self._curves, self._systems = used, {}
        yield changed

    def enter(self, origin: float, finish: float, modes: Array, parameters: Array) -> None:
        low, high = sorted((origin, finish))
        segment = [origin, (finish - origin) / SPAN, low, math.nextafter(high, low)]
        np.concatenate([segment, self._fixed, modes], out=parameters)

    def event(self, t: float, y: Array, data: Array) -> Array:
        assert self._event is not None
        return self._event(t, y, self._task.channels_at(t), self._task.constants, data).full().ravel()

    def equations(self, stiff: bool) -> tuple[ca.Function, dict[str, Any]]:
        """With the integrator's options that they need."""
        if stiff not in self._systems:
            system = self._system(stiff)
            self._systems[stiff] = system, {"cache": {"jacF": _finite_jacobian(system)}} if stiff else {}
        return self._systems[stiff]

    def _system(self, stiff: bool) -> ca.Function:
        """Only the look-ups are MX, whose operations are slow; they feed one SX function."""
        shapes = tuple(curve.coefficients.shape[1:] for curve in self._curves)
        if (shapes, stiff) not in self._rates:
            self._rates[shapes, stiff] = _scaled_rate(self._kernel, shapes, stiff)
        rate = self._rates[shapes, stiff]
        t, x, p = (ca.MX.sym(name, rate.numel_in(index)) for index, name in enumerate("txp"))
        inside = ca.fmin(ca.fmax(p[0] + p[1] * t, p[2]), p[3])  # So that no rounding reads across a jump.
        rows = [self._row(curve).call([inside], True, False)[0] for curve in self._curves]
        dae = {"t": t, "x": x, "p": p, "u": ca.MX.sym("u"), "ode": rate(t, x, p, *rows)}
        dae |= {name: ca.MX(0, 1) for name in (*ca.dyn_in(), *ca.dyn_out()) if name not in dae}
        return ca.Function("system", dae, ca.dyn_in(), ca.dyn_out())


def _finite_jacobian(system: ca.Function) -> ca.Function:
    """It only guides Newton's method, so an entry that is not finite, as a root's is at zero, may be left out."""
    point = system.mx_in()
    jacobian = system.factory("jacobian", ca.dyn_in(), ["jac:ode:x"])(*point)
    entries, size = jacobian.nz[:], jacobian.size1()
    finite = (
        ca.MX(jacobian.sparsity(), ca.if_else(ca.fabs(entries) < math.inf, entries, 0)) if entries.numel() else jacobian
    )
    return ca.Function("jacF", point, [finite, ca.MX(0, size), ca.MX(size, 0), ca.MX(0, 0)])


def _scaled_rate(kernel: ca.Function, shapes: tuple[tuple[int, ...], ...], stiff: bool) -> ca.Function:
    size = kernel.numel_in(1)
    tau, scaled, p = ca.SX.sym("tau"), ca.SX.sym("y", size), ca.SX.sym("p", 4 + size + kernel.numel_in(3))
    segment, sizes, constants = ca.vertsplit(p, [0, 4, 4 + size, p.numel()])
    t = segment[0] + segment[1] * tau
    rows = [ca.SX.sym("row", 2 + order * channels) for order, channels in shapes]
    channels = [_polynomial(row, t, shape[1]) for row, shape in zip(rows, shapes, strict=True)]
    rate = kernel(t, scaled * sizes, ca.vertcat(ca.SX(0, 1), *channels), constants) * segment[1] / sizes
    # CasADi derives a Jacobian even for functional iteration, which never calls it, unless it is known to be zero.
    options = {"is_diff_in": [False, stiff, False] + [False] * len(rows), "never_inline": True}
    return ca.Function("rate", [tau, scaled, p, *rows], [ca.densify(rate)], options)


def _polynomial(row: ca.SX, t: ca.SX, channels: int) -> ca.SX:
    s = ca.fmin(ca.fmax((t - row[0]) / row[1], 0), 1)
    value, *lower = ca.vertsplit(row[2:], channels)[::-1]
    for coefficient in lower:
        value = value * s + coefficient
    return value


def _row_function(curve: Curve) -> ca.Function:
    """t -> the start, width and coefficients of its piece. Constant interpolants are CasADi's only cheap tables."""
    t, pieces = ca.MX.sym("t"), len(curve.coefficients)
    rows = np.c_[curve.breaks[:-1], np.diff(curve.breaks), curve.coefficients.reshape(pieces, -1)]
    if pieces == 1:
        return ca.Function("row", [t], [ca.MX(ca.DM(rows[0]))])
    # A staircase: no double lies on its risers.
    corners = np.union1d(curve.breaks, np.nextafter(curve.breaks[1:], -np.inf))
    heights = np.searchsorted(curve.breaks[1:-1], corners, side="right") + 0.5
    piece = ca.interpolant("piece", "linear", [corners.tolist()], heights.tolist(), {"lookup_mode": ["binary"]})
    numbers = np.arange(pieces, dtype=float).tolist()
    table = ca.interpolant("table", "linear", [numbers], rows.ravel().tolist(), {"lookup_mode": ["exact"]})
    return ca.Function("row", [t], [table(ca.floor(piece(ca.fmin(ca.fmax(t, corners[0]), corners[-1]))))])
