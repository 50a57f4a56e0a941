"""RK4 single shooting under `mapaccum`: a piecewise-linear input scaled by sqrt(h), reverse mode, L-BFGS-B on log J."""

import math
import os
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from benchmarking.by_hand import extended_rates, extended_start, first_input, log_cost, rk4_step
from benchmarking.problems import Problem
from benchmarking.runs import Run
from casadi_fim.numerics.values.arrays import Array

# Past this many operations in the rates, a compiler needs minutes for a step that has all four stages inlined.
_MOST_INLINED_OPERATIONS = 3000


def interpreted(problem: Problem, iterations: int, limit: float = math.inf) -> Run:
    run = Run(limit)
    return _descend(problem, _objective(problem, inline=True), iterations, run)


def compiled(problem: Problem, iterations: int, limit: float = math.inf) -> Run:
    """Once the library is in the cache, which serves this one problem, nothing is derived at all."""
    run, folder = Run(limit), Path(os.environ["CASADI_FIM_CACHE"])
    if not (folder / "shooting.so").exists():
        generator = ca.CodeGenerator("shooting.c")
        generator.add(_objective(problem, inline=False))
        generator.generate(f"{folder}{os.sep}")
        command = ["cc", "-O1", "-shared", "-fPIC", "shooting.c", "-o", "shooting.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
    return _descend(problem, ca.external("objective", str(folder / "shooting.so")), iterations, run)


def _objective(problem: Problem, inline: bool) -> ca.Function:
    rates, steps = extended_rates(problem), problem.steps
    h = problem.experiment.duration / steps
    step = rk4_step(rates, h, ca.SX if inline or rates.n_instructions() < _MOST_INLINED_OPERATIONS else ca.MX)
    scaled = ca.MX.sym("scaled", steps + 1)
    u = scaled.T / np.sqrt(h)
    _, shares = step.mapaccum(steps)(extended_start(problem), h * np.arange(steps)[None], u[:-1], u[1:])
    cost = log_cost(problem)(ca.sum2(shares))
    return ca.Function("objective", [scaled], [cost, ca.densify(ca.gradient(cost, scaled))])


def _descend(problem: Problem, objective: ca.Function, iterations: int, run: Run) -> Run:
    times = np.linspace(0, problem.experiment.duration, problem.steps + 1)
    root = np.sqrt(times[1])
    point, cost, gradient = root * first_input(problem, times), np.zeros(1), np.zeros(len(times))
    buffer, evaluate = objective.buffer()
    buffer.set_arg(0, point.data)
    buffer.set_res(0, cost.data)
    buffer.set_res(1, gradient.data)

    def cost_and_gradient(scaled: Array) -> tuple[float, Array]:
        point[:] = scaled
        evaluate()
        if not run.costs:
            run.record(np.exp(cost[0]), scaled / root)
        return cost[0], gradient.copy()

    def record(intermediate_result: OptimizeResult) -> None:
        run.record(np.exp(intermediate_result.fun), intermediate_result.x / root)
        if run.is_overdue:
            raise StopIteration

    bounds = Bounds(*root * np.array(problem.input_bounds)) if np.isfinite(problem.input_bounds).any() else None
    options = {"maxcor": 30, "maxiter": iterations, "ftol": 1e-10, "gtol": 1e-7}
    minimize(
        cost_and_gradient, point.copy(), jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options
    )
    return run
