"""What is exported of a model: one C function for each vector or matrix."""

from dataclasses import dataclass

import casadi as ca

from casadi_fim.dynamics.fisher import information_rate
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import ExtendedModel, extend


@dataclass(frozen=True)
class Quantity:
    """`value` as a function of `arguments`, the first of which is the time."""

    name: str
    meaning: str
    shape: str
    arguments: dict[str, ca.SX]
    value: ca.SX


def model_quantities(model: Model) -> list[Quantity]:
    extended = extend(model, 1)
    t, x, z, u, p = extended.t, extended.x, extended.state, extended.u, extended.p
    on_x, on_z = {"t": t, "x": x, "u": u, "p": p}, {"t": t, "z": z, "u": u, "p": p}
    f, g, rate = model.dynamics(t, x, u, p), model.output(t, x, u, p), extended.rate
    return [
        Quantity("dynamics", "dx/dt = f(t, x, u, p)", "NX", on_x, f),
        Quantity("dynamics_dx", "df/dx", "NX by NX", on_x, ca.jacobian(f, x)),
        Quantity("dynamics_du", "df/du", "NX by NU", on_x, ca.jacobian(f, u)),
        Quantity("dynamics_dp", "df/dp", "NX by NP", on_x, ca.jacobian(f, p)),
        Quantity("outputs", "y = g(t, x, u, p)", "NY", on_x, g),
        Quantity("outputs_dx", "dg/dx", "NY by NX", on_x, ca.jacobian(g, x)),
        Quantity("outputs_du", "dg/du", "NY by NU", on_x, ca.jacobian(g, u)),
        Quantity("outputs_dp", "dg/dp", "NY by NP", on_x, ca.jacobian(g, p)),
        Quantity("extended_dynamics", "dz/dt: f, and d(psi)/dt = df/dx psi + df/dp", "NZ", on_z, rate),
        Quantity("extended_a", "A = d(dz/dt)/dz", "NZ by NZ", on_z, ca.jacobian(rate, z)),
        Quantity("extended_b", "B = d(dz/dt)/du", "NZ by NU", on_z, ca.jacobian(rate, u)),
        Quantity("information_rate", _INFORMATION_MEANING, "NP by NP", on_z, _information_matrix(extended)),
    ]


_INFORMATION_MEANING = """The Fisher information is the integral over time, or the sum over the samples, of
   Gamma' inv(noise covariance) Gamma, where Gamma = dg/dx psi + dg/dp"""


def _information_matrix(extended: ExtendedModel) -> ca.SX:
    if not extended.unknowns:
        return ca.SX(0, 0)
    return ca.tril2symm(ca.SX(ca.Sparsity.lower(extended.unknowns), ca.densify(information_rate(extended))))
