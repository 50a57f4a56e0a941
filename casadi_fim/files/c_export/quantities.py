"""What is exported of a model: one C function for each vector or matrix."""

from dataclasses import dataclass

import casadi as ca

from casadi_fim.dynamics.information.sensors import Sensors
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.dynamics.switches import switches_of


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
        Quantity("dynamics_dp", "df/dp", "NX by NP", on_x, ca.jacobian(f, p)[:, : extended.unknowns]),
        Quantity("outputs", "y = g(t, x, u, p)", "NY", on_x, g),
        Quantity("outputs_dx", "dg/dx", "NY by NX", on_x, ca.jacobian(g, x)),
        Quantity("outputs_du", "dg/du", "NY by NU", on_x, ca.jacobian(g, u)),
        Quantity("outputs_dp", "dg/dp", "NY by NP", on_x, ca.jacobian(g, p)[:, : extended.unknowns]),
        Quantity("extended_dynamics", "dz/dt: f, and d(psi)/dt = df/dx psi + df/dp", "NZ", on_z, rate),
        Quantity("extended_a", "A = d(dz/dt)/dz", "NZ by NZ", on_z, ca.jacobian(rate, z)),
        Quantity("extended_b", "B = d(dz/dt)/du", "NZ by NU", on_z, ca.jacobian(rate, u)),
        *_noise_quantities(model, on_x, on_z),
    ]


_INFORMATION_MEANING = """The Fisher information is the integral over time, or the sum over the samples, of
   Gamma' inv(noise covariance) Gamma, where Gamma = dg/dx psi + dg/dp, plus what a variance that changes tells"""


def _noise_quantities(model: Model, on_x: dict[str, ca.SX], on_z: dict[str, ca.SX]) -> list[Quantity]:
    noise, point, quantities = noise_of(model), list(on_x.values()), []
    if not noise.coloured:
        rows = Sensors(extend(model, 1)).white_rows(list(range(len(model.output_names))))
        rate = ca.triu2symm(ca.triu(rows.T @ rows))
        quantities.append(Quantity("information_rate", _INFORMATION_MEANING, "NP by NP", on_z, rate))
    if noise.constant is None:
        meaning = "The covariance of the white noise" + ", which is on ln y for an output with log noise" * bool(
            noise.log.any()
        )
        quantities.append(Quantity("noise_covariance", meaning, "NY by NY", on_x, noise.covariance(*point)))
    if noise.drifting.any():
        quantities += [
            Quantity("noise_drift", "The standard deviation of each output's drift", "NY", on_x, noise.drift(*point)),
            Quantity("noise_drift_time", "The time constant of each drift", "NY", on_x, noise.drift_time(*point)),
        ]
    if noise.disturbed.any():
        meaning = "The root of the intensity of the white disturbance on each state's rate"
        quantities.append(Quantity("process_noise", meaning, "NX", on_x, noise.process(*point)))
    return quantities


def cautions(model: Model) -> list[str]:
    """What the export of this model lacks."""
    switches, found = switches_of(model), []
    if noise_of(model).coloured:
        found.append("There is no information_rate: under drift or process noise the information needs a filter.")
    if model.parameter_names and (switches.states_or_inputs or switches.parameters):
        found.append(
            "The dynamics jump at a switch. extended_dynamics and the Jacobians hold between switches, and lack the "
            "jump that psi makes at one, so their integral is not the sensitivity."
        )
    return found
