"""Parameters of which every value is a possible robot.

A body is possible if its pseudo-inertia is positive definite. So that is written as U U', where U is upper triangular
with a positive diagonal, as in the log-Cholesky form of Rucker and Wensing (2022):

        [size_x  shear_xy  shear_xz  shift_x]
    U = [        size_y    shear_yz  shift_y]
        [                  size_z    shift_z]
        [                            mass   ]

The last entry is the root of the mass, and the last column over it is the centre of mass.

Files leave out motors, and often inertias or whole masses, and a fit cannot climb from the far end of a logarithm. So
the diagonal is exp(asinh(x)), which is exp(x) near the file's value but grows in proportion, and a motor's inertia is a
square. A fit also measures its steps against the parameters' sizes, and takes several times as many from a start near
0. So each of these is 1 at the file's value, and a change of 1 is large. Friction and offsets keep their own units.
"""

import warnings
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.errors import FimWarning
from casadi_fim.files.urdf.bodies import GROUND, Body, typical_length
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.files.urdf.newton_euler import standard_parameters
from casadi_fim.numerics.values.arrays import Array

_ENTRIES = {
    "mass": (3, 3),
    **{f"shift_{axis}": (i, 3) for i, axis in enumerate("xyz")},
    **{f"size_{axis}": (i, i) for i, axis in enumerate("xyz")},
    **{"shear_xy": (0, 1), "shear_xz": (0, 2), "shear_yz": (1, 2)},
}
_DEVIATION = 0.25  # The prior's, of every parameter that starts at 1.
_DOUBT = (
    0.5  # What one deviation does: it changes a mass or a size by this share, or shifts a body by this of its size.
)
# A tool may be fixed to any body. So the prior takes none for less than these shares of the robot's usual mass and
# length, and no side of one for less than that share of its size.
_LEAST_MASS, _LEAST_SIZE, _LEAST_SIDE = 0.25, 0.2, 0.25
# What the file lacks starts just above zero: at these shares of the usual mass, and of the length for the radii of
# gyration of a body and of a motor.
_TOKEN_MASS, _TOKEN_SIZE, _TOKEN_MOTOR = 1e-4, 1e-3, 1e-2
_DENSITY = 100.0  # kg/m^3. A usual mass over the length cubed, for a file with no masses at all.
_GRAVITY = 9.81


@dataclass(frozen=True)
class PhysicalParameters:
    """The prior holds them within `deviations` of the file's `values`. `standard` gives the standard parameters."""

    names: tuple[str, ...]
    values: Array
    deviations: Array
    standard: ca.Function

    @property
    def prior(self) -> dict[str, tuple[float, float]]:
        return dict(zip(self.names, zip(self.values.tolist(), self.deviations.tolist(), strict=True), strict=True))


def physical_parameters(mechanism: Mechanism) -> PhysicalParameters:
    bodies, length = mechanism.bodies, typical_length(mechanism.bodies)
    usual = float(np.mean([mass for body in bodies if (mass := body.pseudo_inertia[3, 3])] or _DENSITY * length**3))
    symbols = ca.SX.sym("p", len(mechanism.names))
    scores = (symbols - 1) / _DEVIATION
    rows, standard = [], []
    for index, body in enumerate(bodies):
        rows += [(f"{entry}{index + 1}", 1.0, _DEVIATION) for entry in _ENTRIES]
        start = upper_factor(body.pseudo_inertia, _TOKEN_MASS * usual, _TOKEN_SIZE * length)
        factor = _moved_factor(start, scores[10 * index : 10 * index + 10], usual, length)
        standard += standard_parameters(factor @ factor.T)
    carried = _carried_masses(bodies, usual)
    for index, term in enumerate(mechanism.drives.terms, mechanism.inertial_count):
        joint, mass = bodies[term.joint].joint, carried[term.joint]
        lever = 1.0 if joint.slides else length
        if term.kind == "inertia":
            rows.append((f"motor{term.joint + 1}_size", 1.0, _DEVIATION))
            standard.append(mass * (lever * (_TOKEN_MOTOR + _DOUBT * scores[index])) ** 2)
        else:  # Any torque that the joint may give or bear.
            effort = np.nan_to_num(joint.limits.get("effort", 0.0), posinf=0.0)
            rows.append((term.name, term.value, max(_GRAVITY * mass * lever, effort)))
            standard.append(symbols[index])
    names, values, deviations = zip(*rows, strict=True)
    function = ca.Function("standard", [symbols], [ca.vertcat(*standard)])
    return PhysicalParameters(names, np.array(values), np.array(deviations), function)


def notice_impossible_bodies(bodies: list[Body]) -> None:
    spectra = {body.joint.child: np.linalg.eigvalsh(body.pseudo_inertia) for body in bodies}
    if names := [name for name, spectrum in spectra.items() if spectrum[0] < -1e-12 * spectrum[-1]]:
        warnings.warn(
            f"No real body has the inertia that the file gives {', '.join(names)}: one principal moment exceeds the "
            "sum of the others. The parameters start from the nearest that is possible.",
            FimWarning,
            stacklevel=3,
        )


def upper_factor(pseudo_inertia: Array, least_mass: float, least_size: float) -> Array:
    """U of that body, with its mass and its centre, after it is made at least `least_size` thick in every direction."""
    mass, factor = pseudo_inertia[3, 3] or least_mass, np.eye(4)
    moments = pseudo_inertia / mass
    factor[:3, 3] = centre = moments[:3, 3]
    squares, axes = np.linalg.eigh(moments[:3, :3] - np.outer(centre, centre))
    spread = (axes * squares.clip(max(least_size**2, 1e-14 * squares[-1]))) @ axes.T
    factor[:3, :3] = np.linalg.cholesky(spread[::-1, ::-1])[::-1, ::-1]
    return np.sqrt(mass) * factor


def _moved_factor(start: Array, scores: ca.SX, usual_mass: float, length: float) -> ca.SX:
    """`scores` are in deviations from the `start`. A light or thin body may change by more, relative to itself."""
    mass = start[3, 3] ** 2
    size = max(np.linalg.norm(start[:3, :3]) / start[3, 3], _LEAST_SIZE * length)
    extent = np.sqrt(max(mass, _LEAST_MASS * usual_mass)) * size
    factor = ca.SX(4, 4)
    for score, (i, j) in zip(ca.vertsplit(scores), _ENTRIES.values(), strict=True):
        if i == j:
            scale = np.sqrt(max(mass, usual_mass)) / 2 if i == 3 else max(start[i, i], _LEAST_SIDE * extent)
            factor[i, i] = start[i, i] * ca.exp(ca.asinh(_DOUBT * scale / start[i, i] * score))
        else:
            factor[i, j] = start[i, j] + _DOUBT * extent * score
    return factor


def _carried_masses(bodies: list[Body], usual_mass: float) -> Array:
    masses = np.array([body.pseudo_inertia[3, 3] or usual_mass for body in bodies])
    for index in reversed(range(len(bodies))):
        if (parent := bodies[index].parent) != GROUND:
            masses[parent] += masses[index]
    return masses
