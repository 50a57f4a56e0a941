"""Multiple shooting with Fatrop, as one would write it by hand: RK4 steps, each with a held input."""

import time
from typing import NamedTuple

import casadi as ca
import numpy as np

from tests.families import excesses
from tests.textbook import Textbook

STEPS = 100


class Result(NamedTuple):
    cost: float
    succeeded: bool
    whole_seconds: float
    solve_seconds: float


def solve(problem: Textbook) -> Result:
    """From the same input as the library, and with every node at the initial state."""
    began = time.process_time()
    model, options, start = problem.model, problem.options, problem.start
    point, mark = [model.time, model.states, model.inputs], start.marks.duration
    integrals = options.get("integral_constraints", [])
    integrands = [limit.dep(limit.dep(0).is_constant()) for limit in integrals]
    rate = ca.Function(
        "rate", point, [ca.vertcat(model.dynamics(*point, []), *integrands, options.get("running_cost", 0))]
    )
    final_cost = ca.Function("final", point, [options.get("final_cost", 0)])
    (path, _), (final, are_equal) = (
        _excess_function(point, options.get(name, [])) for name in ("constraints", "final_constraints")
    )
    n, m = len(model.state_names), len(model.input_names)
    # A node holds the state, the limited integrals, and the duration if that is free.
    first = np.r_[start.initial_state, [0] * len(integrals), [start.duration] * bool(mark)]
    step = _rk4(rate, n, len(first), m, None if mark else start.duration)
    low, high = (np.broadcast_to(side, m) for side in options.get("input_bounds", (-np.inf, np.inf)))
    guesses = np.zeros((STEPS, m)) if start.input is None else start.input(np.linspace(0, start.duration, STEPS))
    nodes, inputs = [ca.SX.sym("x", len(first)) for _ in range(STEPS + 1)], [ca.SX.sym("u", m) for _ in range(STEPS)]
    rows, cost = [], 0

    def limit(expression, least=0.0, most=0.0):
        rows.append((expression, np.broadcast_to(least, expression.numel()), np.broadcast_to(most, expression.numel())))

    for k, (node, input) in enumerate(zip(nodes, inputs, strict=False)):
        reached, gained = step(k / STEPS, node, input)
        limit(nodes[k + 1] - reached)
        if not k:
            known = len(first) - bool(mark)
            limit(node[:known], first[:known], first[:known])
            limit(node[known:, :], *((mark.low, mark.high) if mark else ()))
        limit(path(k / STEPS * (node[-1] if mark else start.duration), node[:n], input), -np.inf)
        if "input_bounds" in options:
            limit(input, low, high)
        cost += gained
    end = (nodes[-1][-1] if mark else start.duration, nodes[-1][:n], np.zeros(m))
    limit(final(*end), np.where(are_equal, 0, -np.inf))
    for index, integral in enumerate(integrals):
        bound = float(integral.dep(not integral.dep(0).is_constant()))
        limit(nodes[-1][n + index], bound, bound)
    g, least, most = ca.vertcat(*(row[0] for row in rows)), *(np.concatenate([row[i] for row in rows]) for i in (1, 2))
    unknowns = ca.vertcat(*(part for pair in zip(nodes, inputs, strict=False) for part in pair), nodes[-1])
    settings = {
        "structure_detection": "auto",
        "equality": (least == most).tolist(),
        "print_time": False,
        "fatrop": {"print_level": 0},
    }
    solver = ca.nlpsol("solver", "fatrop", {"x": unknowns, "f": cost + final_cost(*end), "g": g}, settings)
    built = time.process_time()
    found = solver(
        x0=np.r_[np.c_[np.tile(first, (STEPS, 1)), guesses.clip(low, high)].ravel(), first], lbg=least, ubg=most
    )
    ended = time.process_time()
    return Result(float(found["f"]), solver.stats()["success"], ended - began, ended - built)


def _excess_function(point: list, comparisons: list) -> tuple[ca.Function, list[bool]]:
    parts, are_equal = excesses(comparisons)
    return ca.Function("excess", point, [parts]), are_equal


def _rk4(rate: ca.Function, states: int, width: int, inputs: int, duration: float | None) -> ca.Function:
    """(the fraction of the duration, a node, its input) -> the next node, and the running cost on the way."""
    share, node, input = ca.SX.sym("share"), ca.SX.sym("x", width), ca.SX.sym("u", inputs)
    moving, whole = (width, duration) if duration else (width - 1, node[-1])
    h, y, slopes = whole / STEPS, ca.vertcat(node[:moving], 0), []
    for fraction in (0, 0.5, 0.5, 1):
        stage = y + fraction * h * slopes[-1] if slopes else y
        slopes.append(rate(share * whole + fraction * h, stage[:states], input))
    y += h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function("step", [share, node, input], [ca.vertcat(y[:-1], node[moving:, :]), y[-1]])
