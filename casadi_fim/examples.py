"""Ready-made problems, written on the public API like any user's."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim import Experiment, FimError, Model

__all__ = ["CartPendulum"]

# SI units, except the joint damping c, in 1e-3 N m s/rad as in the paper. Link i has mass mi, length lengthi, width
# widthi and its centre of mass centrei from its own pivot; the two joints are `spacing` apart.
_CART_CONSTANTS = {
    "m1": 0.085,
    "m2": 0.0847,
    "c": 0.5,
    "spacing": 0.2796,
    "centre1": 0.146,
    "centre2": 0.125,
    "length1": 0.305,
    "length2": 0.305,
    "width1": 0.0445,
    "width2": 0.0381,
    "g": 9.81,
}


class CartPendulum:
    """The double pendulum on a cart of Wilson, Schultz and Murphey, and the standard design problem on it.

    `unknowns` names the constants that become the model's parameters; `constants` replaces any of their values.
    The attributes are the arguments of `design`: `model`, `parameters`, `experiment`, `running_cost` and
    `information_weight`; and `constants`, the values in use. The paper's camera samples at `sample_times`.
    """

    def __init__(self, unknowns: Sequence[str] = ("m1", "c"), constants: Mapping[str, float] | None = None) -> None:
        unknowns = [unknowns] if isinstance(unknowns, str) else list(unknowns)
        self.constants = _CART_CONSTANTS | dict(constants or {})
        if strangers := [name for name in [*unknowns, *self.constants] if name not in _CART_CONSTANTS]:
            raise FimError(f"The cart has no constant {strangers[0]!r}; it has {', '.join(_CART_CONSTANTS)}.")
        for name, value in self.constants.items():
            if not isinstance(value, Real) or not np.isfinite(value):
                raise FimError(f"The cart's constant {name} must be a finite number, but is {value!r}.")
        symbols = {name: ca.SX.sym(name) for name in unknowns}
        t, acceleration = ca.SX.sym("t"), ca.SX.sym("acceleration")
        cart, phi1, phi2 = positions = [ca.SX.sym(name) for name in ("cart", "phi1", "phi2")]
        rates = [ca.SX.sym(f"{position}_rate") for position in positions]
        swing = _swing(ca.vertcat(*positions), ca.vertcat(*rates), acceleration, self.constants | symbols)
        self.model = Model(
            states=positions + rates,
            inputs=[acceleration],
            parameters=[symbols[name] for name in unknowns],
            dynamics=[*rates, acceleration, swing],
            outputs={"angle1": phi1, "angle2": phi1 + phi2},
            noise_covariance=[1.12e-4, 4.79e-4],
            time=t,
        )
        self.parameters = np.array([self.constants[name] for name in unknowns])
        self.experiment = Experiment(initial_state=np.zeros(6), duration=5.0, input=_initial_acceleration)
        self.sample_times = np.arange(1, 151) / 30
        initial_path = 0.2 * (1 - ca.cos(2 * t / np.pi))
        self.running_cost = (0.01 * acceleration**2 + 0.1 * (cart - initial_path) ** 2) / 2
        self.information_weight = 0.5


def _initial_acceleration(t: Any) -> Any:
    return 0.8 / np.pi**2 * np.cos(2 * t / np.pi)


def _swing(q: ca.SX, rates: ca.SX, acceleration: ca.SX, k: Mapping[str, Any]) -> ca.SX:
    """The joints' accelerations, from the Euler-Lagrange equations with the cart's motion imposed."""

    def along(angle: ca.SX) -> ca.SX:
        return ca.vertcat(ca.sin(angle), -ca.cos(angle))

    pivot, first, second = ca.vertcat(q[0], 0), q[1], q[1] + q[2]
    links = {
        "1": (pivot + k["centre1"] * along(first), first),
        "2": (pivot + k["spacing"] * along(first) + k["centre2"] * along(second), second),
    }
    lagrangian = 0
    for i, (centre, angle) in links.items():
        gyration = (k["length" + i] ** 2 + k["width" + i] ** 2) / 12
        speeds = ca.sumsqr(ca.jtimes(centre, q, rates)) + gyration * ca.jtimes(angle, q, rates) ** 2
        lagrangian += k["m" + i] * (speeds / 2 - k["g"] * centre[1])
    momentum = ca.gradient(lagrangian, rates)[1:]
    inertia = ca.jacobian(momentum, rates)
    torque = ca.gradient(lagrangian, q)[1:] - ca.jtimes(momentum, q, rates) - 1e-3 * k["c"] * rates[1:]
    return ca.solve(inertia[:, 1:], torque - inertia[:, 0] * acceleration)
