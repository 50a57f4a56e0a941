"""A receding-horizon loop that balances a cart-pole while its target moves, by `solve_again` and by Fatrop."""

import time
from typing import NamedTuple

import casadi as ca
import numpy as np

import casadi_fim as cf

STEPS, STEP, SOLVES = 20, 0.05, 50
FORCE, SPEED = 5.0, 0.5
x, angle, v, rate, u, target = map(ca.SX.sym, ["x", "angle", "v", "rate", "u", "target"])
STATE = ca.vertcat(x, angle, v, rate)
# Kelly's cart-pole (SIAM Review, 2017), with the angle taken from upright.
_SINE, _COSINE = -ca.sin(angle), -ca.cos(angle)
_MASS = 1 + 0.3 * _SINE**2
RATES = ca.vertcat(
    v,
    rate,
    (0.15 * _SINE * rate**2 + u + 0.3 * 9.81 * _COSINE * _SINE) / _MASS,
    -(0.15 * _COSINE * _SINE * rate**2 + u * _COSINE + 1.3 * 9.81 * _SINE) / (0.5 * _MASS),
)
RUNNING = 10 * (x - target) ** 2 + 10 * angle**2 + 0.1 * v**2 + 0.1 * rate**2 + 0.01 * u**2
FINAL = 5 * (x - target) ** 2 + 10 * angle**2 + v**2 + rate**2


class Loop(NamedTuple):
    """For each solve but the first."""

    seconds: list[float]
    states: list[np.ndarray]
    costs: list[float]
    failures: int


def target_at(step: int) -> float:
    return 0.2 + 0.8 * np.sin(2 * STEP * step)


def by_solve_again(noise: float = 0.0) -> Loop:
    """With `noise` on the measured state, the speed limit is soft."""
    model = cf.Model(states=STATE, inputs=u, settings=target, dynamics=RATES)
    start = cf.Experiment(initial_state=np.zeros(4), duration=STEPS * STEP, settings={"target": target_at(0)})
    plan = cf.optimize(
        model,
        [],
        start,
        running_cost=RUNNING + (1000 * ca.fmax(0, ca.fabs(v) - SPEED) if noise else 0),
        final_cost=FINAL,
        input_bounds=(-FORCE, FORCE),
        constraints=None if noise else [ca.fabs(v) <= SPEED],
        hold=STEP * np.arange(STEPS),
    )
    generator, loop, failures = np.random.default_rng(0), Loop([], [], [], 0), 0
    for step in range(1, SOLVES + 1):
        state = np.asarray(plan.trajectory.state(STEP)) + noise * generator.normal(size=4)
        began = time.process_time()
        plan = plan.solve_again(initial_state=state, settings={"target": target_at(step)}, shift=STEP)
        plan.experiment.input(0.0)
        loop.seconds.append(time.process_time() - began)
        loop.states.append(state)
        loop.costs.append(plan.cost)
        failures += not plan.converged
    return loop._replace(failures=failures)


def by_fatrop(states: list[np.ndarray]) -> Loop:
    """From the same states. It is built once, takes an RK4 step for each input, and starts from its last result."""
    slopes, y = [], ca.vertcat(STATE, 0)
    field = ca.Function("field", [STATE, u, target], [ca.vertcat(RATES, RUNNING)])
    for fraction in (0, 0.5, 0.5, 1):
        slopes.append(field((y + fraction * STEP * slopes[-1] if slopes else y)[:4], u, target))
    y += STEP / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    advance, first = ca.Function("advance", [STATE, u, target], [y[:4], y[4]]), ca.SX.sym("first", 4)
    nodes, inputs = [ca.SX.sym("x", 4) for _ in range(STEPS + 1)], ca.SX.sym("u", STEPS).nonzeros()
    rows, most, cost = [], [], ca.substitute(FINAL, STATE, nodes[-1])
    for k, (node, force) in enumerate(zip(nodes, inputs, strict=False)):
        reached, gained = advance(node, force, target)
        rows += [nodes[k + 1] - reached, node[2] if k else node - first, force]
        most += [0] * 4 + ([SPEED] if k else [0] * 4) + [FORCE]
        cost += gained
    rows, most = [*rows, nodes[-1][2]], np.array([*most, SPEED])
    unknowns = ca.vertcat(*(part for pair in zip(nodes, inputs, strict=False) for part in pair), nodes[-1])
    options = {"print_level": 0, "mu_init": 1e-3, "tol": 1e-6}
    settings = {"structure_detection": "auto", "equality": (most == 0).tolist(), "print_time": False, "fatrop": options}
    problem = {"x": unknowns, "p": ca.vertcat(first, target), "f": cost, "g": ca.vertcat(*rows)}
    solver, loop, failures = ca.nlpsol("solver", "fatrop", problem, settings), Loop([], states, [], 0), 0
    found = solver(x0=0, p=[0, 0, 0, 0, target_at(0)], lbg=-most, ubg=most)["x"].full().ravel()
    for step, state in enumerate(states, 1):
        began = time.process_time()
        guess = np.concatenate([state, found[9:], found[-5:]])
        result = solver(x0=guess, p=np.append(state, target_at(step)), lbg=-most, ubg=most)
        found = result["x"].full().ravel()
        loop.seconds.append(time.process_time() - began)
        loop.costs.append(float(result["f"]))
        failures += not solver.stats()["success"]
    return loop._replace(failures=failures)
