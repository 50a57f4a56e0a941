"""Rigid-body dynamics by the recursive Newton-Euler method, as CasADi expressions.

The torques are linear in ten standard parameters for each body: its inertia about its own origin, its first moment of
mass, and its mass. A parameter that is given as zero adds nothing to the expressions.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.files.urdf.bodies import GROUND, Body
from casadi_fim.numerics.values.arrays import Array

STANDARD = ("Izz", "Ixx", "Iyy", "Ixy", "Ixz", "Iyz", "mx", "my", "mz", "m")
LENGTH_POWERS = (2, 2, 2, 2, 2, 2, 1, 1, 1, 0)  # Each one's unit is kg m^power.


def standard_parameters(pseudo_inertia: Array | ca.SX) -> list[Any]:
    """In the order of STANDARD, as numbers or as expressions."""
    xx, yy, zz = (pseudo_inertia[i, i] for i in range(3))
    products = [-pseudo_inertia[i, j] for i, j in ((0, 1), (0, 2), (1, 2))]
    return [xx + yy, yy + zz, xx + zz, *products, *(pseudo_inertia[3, j] for j in range(4))]


def pseudo_inertia_of(standard: Array) -> Array:
    zz, xx, yy, xy, xz, yz, *last = standard
    inertia = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    return np.vstack([np.c_[np.trace(inertia) / 2 * np.eye(3) - inertia, last[:3]], last])


def standard_names(count: int) -> list[str]:
    return [f"{kind}{number}" for number in range(1, count + 1) for kind in STANDARD]


def torques(bodies: Sequence[Body], gravity: Array, standard: ca.SX, q: ca.SX, qd: ca.SX, qdd: ca.SX) -> ca.SX:
    """The torque, or the force of a sliding joint, that each joint needs for this motion."""
    # For each body, in its own frame: angular velocity w, its rate wd, the origin's acceleration a less gravity, and
    # the matrix `spin`, for which a point r of the body accelerates at a + spin r.
    zero = ca.SX.zeros(3)
    motions = {GROUND: (zero, zero, ca.SX(ca.DM(-gravity)), ca.SX.zeros(3, 3))}
    placements, forces, moments = [], [], []
    for index, body in enumerate(bodies):
        w, wd, a, spin = motions[body.parent]
        turn, offset = _placement(body, q[index])
        w, wd, a = turn.T @ w, turn.T @ wd, turn.T @ (a + spin @ offset)
        speed, acceleration = (ca.DM(body.joint.axis) * rate[index] for rate in (qd, qdd))
        if body.joint.slides:
            a = a + acceleration + ca.cross(w, 2 * speed)
        else:
            w, wd = w + speed, wd + acceleration + ca.cross(w, speed)
        spin = ca.skew(wd) + ca.skew(w) @ ca.skew(w)
        motions[index] = w, wd, a, spin
        force, moment = _wrench(standard[10 * index : 10 * index + 10], *motions[index])
        placements.append((turn, offset))
        forces.append(force)
        moments.append(moment)
    for index in reversed(range(len(bodies))):
        if (parent := bodies[index].parent) != GROUND:
            turn, offset = placements[index]
            force = turn @ forces[index]
            forces[parent] = forces[parent] + force
            moments[parent] = moments[parent] + turn @ moments[index] + ca.cross(offset, force)
    loads = (forces[index] if body.joint.slides else moments[index] for index, body in enumerate(bodies))
    return ca.cse(ca.vertcat(*(ca.dot(ca.DM(b.joint.axis), load) for b, load in zip(bodies, loads, strict=True))))


def accelerations(needed: ca.SX, qdd: ca.SX, applied: ca.SX) -> ca.SX:
    """The `qdd` at which the `needed` torques equal the `applied` ones."""
    bias = ca.substitute(needed, qdd, ca.SX.zeros(qdd.numel()))
    factors = ca.ldl(mass_matrix(needed, qdd))
    return ca.cse(ca.ldl_solve(applied - bias, *factors))


def mass_matrix(needed: ca.SX, qdd: ca.SX) -> ca.SX:
    lower = ca.tril(ca.jacobian(needed, qdd)) + ca.diag(ca.SX.zeros(qdd.numel()))
    return ca.tril2symm(lower)


def _placement(body: Body, position: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The body's orientation and origin in its parent."""
    fixed, offset, axis = ca.DM(body.pose[:3, :3]), ca.DM(body.pose[:3, 3]), ca.DM(body.joint.axis)
    if body.joint.slides:
        return ca.SX(fixed), offset + (fixed @ axis) * position
    along = fixed @ axis @ axis.T
    return along + (fixed - along) * ca.cos(position) + (fixed @ ca.skew(axis)) * ca.sin(position), ca.SX(offset)


def _wrench(standard: ca.SX, w: ca.SX, wd: ca.SX, a: ca.SX, spin: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The force on one body, and the moment about its origin."""
    zz, xx, yy, xy, xz, yz = ca.vertsplit(standard[:6])
    inertia, first, mass = ca.blockcat([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]), standard[6:9], standard[9]
    # I wd + w x I w, arranged so that each parameter multiplies a term of the motion that is there already.
    turning = [
        inertia[i, i] * wd[i]
        + (inertia[k, k] - inertia[j, j]) * (w[j] * w[k])
        + inertia[i, k] * spin[j, i]
        - inertia[i, j] * spin[k, i]
        + inertia[j, k] * (w[j] * w[j] - w[k] * w[k])
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    ]
    return mass * a + spin @ first, ca.vertcat(*turning) + ca.cross(first, a)
