"""The engine for machines without a C compiler: the same kernels, interpreted inside `casadi.integrator`."""

import re

import casadi as ca
import numpy as np

from casadi_fim.numerics.approximation import approximate
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Effort, Outcome, Pass, SeemsStiffError, StoppedError, seems_stiff

_PATIENCE = 3000  # Adams steps between two fences, past which BDF gets its turn.
_MOST_STEPS = 100_000  # Between two fences.
_RANGE_SAMPLES = 8  # In each segment, to see how large y gets.


class InterpretedEngine:
    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel.function
        self._mesh = np.empty(0)  # That of the last stored curve: the next one is likely to need much the same.

    def run(self, task: Pass, effort: Effort) -> Outcome:
        sweep = _Sweep(self._kernel, task, effort)
        edges = task.schedule.edges
        curve = Curve.constant(np.empty(0), edges[-1])
        if not task.stored:
            samples = sweep.sample(task.sample_times)
        else:
            mesh = np.unique(np.r_[edges, task.schedule.fences, self._mesh[::2]].clip(edges[0], edges[-1]))
            # CasADi takes times within 1e-9 of a segment's length to be the same, which bounds the accuracy.
            accuracy = max(10 * task.tolerance, 1e-7)
            curve = approximate(lambda times: sweep.sample(times)[:, : task.stored], mesh, accuracy, "The solution")
            curve.corners, self._mesh = np.empty(0), curve.breaks
            samples = sweep.sample(task.sample_times) if len(task.sample_times) else np.empty((0, len(task.start)))
        return Outcome(sweep.end, samples, curve, sweep.lows, sweep.highs, sweep.steps)


class _Sweep:
    """Runs through a pass, one segment at a time, each in a time that goes from 0 to 1."""

    def __init__(self, kernel: ca.Function, task: Pass, effort: Effort) -> None:
        self._task, self._effort = task, effort
        self.end, self.lows, self.highs, self.steps = task.start, task.start, task.start, 0
        tau, scaled, segment = ca.MX.sym("tau"), ca.MX.sym("y", len(task.start)), ca.MX.sym("segment", 2)
        origin, length = ca.vertsplit(segment)
        t, inner_t = origin + length * tau, origin + length * ca.fmin(ca.fmax(tau, 1e-9), 1 - 1e-9)
        channels = ca.vertcat(*(_read(curve, t, inner_t) for curve in task.curves if curve.channels))
        rate = kernel(t, scaled * effort.sizes, channels, task.constants) * length / effort.sizes
        self._dae = ca.Function("dae", [tau, scaled, segment], [rate], ["t", "x", "p"], ["ode"])
        self._integrators: dict[bytes, ca.Function] = {}

    def sample(self, times: Array) -> Array:
        task, backward = self._task, self._task.schedule.backward
        edges, y = task.schedule.edges, task.start
        samples = np.empty((len(times), len(y)))
        cuts = np.r_[0, np.searchsorted(times, edges[1:-1]), len(times)]
        self.steps = 0
        for i in range(len(edges) - 1)[:: -1 if backward else 1]:
            origin, finish = (edges[i + 1], edges[i]) if backward else (edges[i], edges[i + 1])
            y = y if task.jumps is None else y + task.jumps[i]
            samples[cuts[i] : cuts[i + 1]], y = self._cross(origin, finish - origin, y, times[cuts[i] : cuts[i + 1]])
        self.end = y
        return samples

    def _cross(self, origin: float, length: float, y: Array, times: Array) -> tuple[Array, Array]:
        wanted = np.round((times - origin) / length, 12).clip(0, 1)
        fences = (self._task.schedule.fences - origin) / length
        crossed = int(np.sum((fences > 0) & (fences < 1)))
        grid = np.union1d(wanted, np.linspace(0, 1, max(_RANGE_SAMPLES, crossed) + 1))
        integrator = self._integrator(grid, crossed)
        try:
            values = integrator(x0=y / self._effort.sizes, p=[origin, length])["xf"].full().T * self._effort.sizes
        except RuntimeError as error:
            raise self._explain(str(error), origin, length) from None
        if not np.isfinite(values).all():
            raise StoppedError("nan", origin)
        statistics = integrator.stats()
        self.steps += statistics["nsteps"]
        if self._effort.stop_if_stiff and seems_stiff(statistics["nsteps"], statistics["nncfails"]):
            raise SeemsStiffError
        self.lows, self.highs = np.minimum(self.lows, values.min(axis=0)), np.maximum(self.highs, values.max(axis=0))
        return values[np.searchsorted(grid, wanted)], values[-1]

    def _integrator(self, grid: Array, fences: int) -> ca.Function:
        key = np.r_[grid, fences].tobytes()
        if key not in self._integrators:
            stiff = self._effort.stiff
            options = {
                "linear_multistep_method": "bdf" if stiff else "adams",
                "nonlinear_solver_iteration": "newton" if stiff else "functional",
                "max_multistep_order": 5 if stiff else 12,
                "reltol": self._task.tolerance,
                "abstol": self._task.tolerance,
                "max_step_size": 2 / (fences + 1),
                "max_num_steps": _PATIENCE if self._effort.stop_if_stiff else min(self._effort.most_steps, _MOST_STEPS),
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            dae = dict(zip(self._dae.name_in(), symbols := self._dae.mx_in(), strict=True))
            self._integrators[key] = ca.integrator(
                "run", "cvodes", dae | {"ode": self._dae(*symbols)}, 0, grid, options
            )
        return self._integrators[key]

    def _explain(self, message: str, origin: float, length: float) -> BaseException:
        flag = match[0] if (match := re.search(r"CV_[A-Z_]+", message)) else ""
        # NaN is a recoverable failure to CasADi; the unrecoverable kind is how Ctrl-C arrives.
        if flag in ("CV_RHSFUNC_FAIL", "CV_LSETUP_FAIL") or "KeyboardInterrupt" in message:
            return KeyboardInterrupt()
        if flag == "CV_TOO_MUCH_WORK" and self._effort.stop_if_stiff:
            return SeemsStiffError()
        cause = "steps" if flag == "CV_TOO_MUCH_WORK" else "nan" if "RHSFUNC" in flag else "error test"
        return StoppedError(cause, np.nan)


def _read(curve: Curve, t: ca.MX, inner_t: ca.MX) -> ca.MX:
    """The curve at `t`, from the piece that holds `inner_t`. Constant interpolants are CasADi's only cheap tables."""
    pieces, _, channels = curve.coefficients.shape
    numbers = np.arange(pieces + 1.0)
    rows = np.c_[curve.breaks[:-1], np.diff(curve.breaks), curve.coefficients.reshape(pieces, -1)]
    position = ca.interpolant("position", "linear", [curve.breaks], numbers)(inner_t)
    table = ca.interpolant("table", "linear", [numbers], np.r_[rows, rows[-1:]].ravel())
    row = table(ca.fmin(ca.fmax(ca.floor(position), 0), pieces - 1))
    s = ca.fmin(ca.fmax((t - row[0]) / row[1], 0), 1)
    value, *lower = ca.vertsplit(row[2:], channels)[::-1]
    for coefficient in lower:
        value = value * s + coefficient
    return value
