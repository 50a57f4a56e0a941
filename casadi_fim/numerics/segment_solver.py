"""A kernel inside `casadi.integrator`, carried across one segment of a pass at a time.

Building an integrator costs as much as a hundred steps, so whatever changes from pass to pass, apart from the curves
and the output times, is a parameter. CVODES sees y divided by its sizes, in a time that goes from 0 to `_SPAN`.
"""

import functools
import re
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.passes import Effort, Pass

# CasADi takes times within 1e-9 of each other to be the same. On this span that is the resolution of a double.
_SPAN = 2.0**23
_MOST_KEPT_INTEGRATORS = 512


@dataclass(frozen=True)
class Plan:
    """Where in a segment, as fractions of it, values are wanted and steps must end."""

    grid: Array
    stops: Array
    longest_step: float
    most_steps: int  # From one point of the grid to the next.


@dataclass(frozen=True)
class Crossing:
    values: Array  # At the grid. After a failure, only as far as CVODES came.
    steps: int
    convergence_failures: int
    failure: str  # CVODES's flag, or empty.


class SegmentSolver:
    def __init__(self, kernel: ca.Function) -> None:
        self._kernel = kernel
        self._curves: list[Curve] = []
        self._rates: dict[tuple, ca.Function] = {}
        self._row = functools.lru_cache(maxsize=8)(_row_function)
        self._systems: dict[bool, ca.Function] = {}
        self._integrators: dict[tuple, ca.Function] = {}

    def cross(self, task: Pass, effort: Effort, origin: float, finish: float, y: Array, plan: Plan) -> Crossing:
        low, high = sorted((origin, finish))
        segment = [origin, (finish - origin) / _SPAN, low, np.nextafter(high, low)]
        integrator = self._integrator(task, effort.stiff, plan)
        # CVODES ends a step, without restarting, wherever the control changes.
        control = np.searchsorted(plan.stops, plan.grid).astype(float)
        given = {"x0": y / effort.sizes, "p": np.concatenate([segment, effort.sizes, task.constants]), "u": control}
        values = np.full((len(plan.grid), len(y)), np.nan)
        buffer, evaluate = integrator.buffer()
        for name, array in given.items():
            buffer.set_arg(integrator.index_in(name), array.data)
        buffer.set_res(integrator.index_out("xf"), values.data)
        failure = ""
        try:
            evaluate()
        except RuntimeError as error:
            failure = _flag(str(error))
        if not np.isfinite(values[-1]).all():
            values, failure = values[np.isfinite(values).all(axis=1)], failure or "CV_REPTD_RHSFUNC_ERR"
        statistics = buffer.stats()
        return Crossing(values * effort.sizes, statistics["nsteps"], statistics["nncfails"], failure)

    def _integrator(self, task: Pass, stiff: bool, plan: Plan) -> ca.Function:
        curves = [curve for curve in task.curves if curve.channels]
        if curves != self._curves or len(self._integrators) > _MOST_KEPT_INTEGRATORS:
            self._curves, self._systems, self._integrators = curves, {}, {}
        key = (plan.grid.tobytes(), plan.longest_step, plan.most_steps, stiff, task.tolerance)
        if key not in self._integrators:
            if stiff not in self._systems:
                self._systems[stiff] = self._system(stiff)
            options = {
                "linear_multistep_method": "bdf" if stiff else "adams",
                "nonlinear_solver_iteration": "newton" if stiff else "functional",
                "max_multistep_order": 5 if stiff else 12,
                "always_recalculate_jacobian": False,
                "reltol": task.tolerance,
                "abstol": task.tolerance,
                "max_step_size": plan.longest_step * _SPAN,
                "max_num_steps": plan.most_steps,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            grid = (plan.grid * _SPAN).tolist()
            self._integrators[key] = ca.integrator("segment", "cvodes", self._systems[stiff], 0.0, grid, options)
        return self._integrators[key]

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


def _flag(message: str) -> str:
    flag = match[0] if (match := re.search(r"CV_[A-Z_]+", message)) else "unknown"
    # NaN is a recoverable failure to CasADi; the unrecoverable kind is how Ctrl-C arrives.
    if flag in ("CV_RHSFUNC_FAIL", "CV_LSETUP_FAIL") or "KeyboardInterrupt" in message:
        raise KeyboardInterrupt from None
    return flag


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
