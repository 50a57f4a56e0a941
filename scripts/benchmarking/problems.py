"""The design problems. Each call builds a new model, which has derived nothing yet."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim.numerics.values.arrays import Array


@dataclass(frozen=True)
class Problem:
    """One input, and a numeric initial state. `steps` is the number of RK4 steps that resolves the motion."""

    model: cf.Model
    parameters: Array
    experiment: cf.Experiment
    running_cost: ca.SX
    information_weight: float = 1.0
    criterion: str = "E"
    input_bounds: tuple[float, float] = (-np.inf, np.inf)
    steps: int = 250


def cart(horizons: int = 1) -> Problem:
    example = CartPendulum()
    start = cf.Experiment(
        initial_state=np.zeros(6), duration=5.0 * horizons, input=lambda t: 0.8 / np.pi**2 * np.cos(2 * t / np.pi)
    )
    weight, steps = example.information_weight, 250 * horizons
    return Problem(example.model, example.parameters, start, example.running_cost, weight, steps=steps)


def oscillator() -> Problem:
    x, v, force, k, c = (ca.SX.sym(name) for name in ("x", "v", "force", "k", "c"))
    dynamics = [v, force - k * x - c * v]
    model = cf.Model(
        states=[x, v], inputs=force, parameters=[k, c], dynamics=dynamics, outputs=x, noise_covariance=1e-4
    )
    start = cf.Experiment(initial_state=[0, 0], duration=5.0, input=lambda t: 0.1 * np.sin(t))
    return Problem(model, np.array([9.0, 0.2]), start, 0.01 * force**2)


def fishing() -> Problem:
    """S. Sager's Lotka-Volterra problem: bounds, and no running cost."""
    prey, hunters, effort, eaten, fed = (ca.SX.sym(name) for name in ("prey", "hunters", "effort", "eaten", "fed"))
    dynamics = [prey * (1 - eaten * hunters - 0.4 * effort), hunters * (fed * prey - 1 - 0.2 * effort)]
    model = cf.Model(states=[prey, hunters], inputs=effort, parameters=[eaten, fed], dynamics=dynamics)
    start = cf.Experiment(initial_state=[0.5, 0.7], duration=12.0, input=0.0)
    return Problem(model, np.ones(2), start, ca.SX(0), input_bounds=(0.0, 1.0))


def chain(masses: int, criterion: str = "A", unknowns: int | None = None) -> Problem:
    """Unit masses in a row from a wall, the last one pushed. The hardening springs' stiffnesses are unknown."""
    x, v, k = ca.SX.sym("x", masses), ca.SX.sym("v", masses), ca.SX.sym("k", unknowns or masses)
    values, known = np.split(np.linspace(30, 20, masses), [k.numel()])
    force, stretch = ca.SX.sym("force"), ca.diff(ca.vertcat(0, x))
    tension = ca.vertcat(k, known) * stretch + stretch**3
    dynamics = [v, ca.diff(ca.vertcat(tension, force)) - 0.2 * v]
    model = cf.Model(states=[x, v], inputs=force, parameters=k, dynamics=dynamics, outputs=x, noise_covariance=1e-4)
    start = cf.Experiment(initial_state=np.zeros(2 * masses), duration=10.0, input=lambda t: 0.5 * np.sin(t))
    return Problem(model, values, start, 0.01 * force**2, criterion=criterion)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "cart": cart,
    "oscillator": oscillator,
    "bounded": fishing,
    "long-cart": partial(cart, 10),
    **{f"chain-{masses}": partial(chain, masses) for masses in (2, 5, 10, 20)},
    "chain-20-few": partial(chain, 20, unknowns=5),
    "chain-20-E": partial(chain, 20, "E"),
}
