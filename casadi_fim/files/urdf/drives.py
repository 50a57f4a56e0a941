"""What the drives add to the rigid bodies' torques: friction, the motors' inertia, and the offsets of the measurement.

A motor that turns at r . qd adds r (Ia r . qdd + viscous r . qd + coulomb tanh(r . qd / slip speed)). Each row r is
divided by its gear ratio, so the values are those that the joint feels. A motor that turns with one joint alone has
that joint's friction, and none of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.errors import FimError
from casadi_fim.files.urdf.description import Joint
from casadi_fim.numerics.values.arrays import Array, finite_array

Motors: TypeAlias = bool | ArrayLike
Kind: TypeAlias = Literal["viscous", "coulomb", "offset", "inertia"]


@dataclass(frozen=True)
class DriveTerm:
    """A parameter of the drive of the joint with the index `joint`. It acts along `row`, and the file has `value`."""

    name: str
    kind: Kind
    joint: int
    row: Array
    value: float = 0.0
    attribute: str | None = None  # Its place in the joint's <dynamics>, if URDF has one.


@dataclass(frozen=True)
class Drives:
    terms: list[DriveTerm]
    slip_speed: float

    def regressor(self, qd: ca.SX, qdd: ca.SX) -> ca.SX:
        """The torques for a unit of each term, as (joints, terms)."""
        columns = [ca.SX(qd.numel(), 0)]
        for term in self.terms:
            row = ca.sparsify(ca.DM(term.row))
            speed, acceleration = row.T @ qd, row.T @ qdd
            sizes = {
                "viscous": speed,
                "coulomb": ca.tanh(speed / self.slip_speed),
                "offset": 1,
                "inertia": acceleration,
            }
            columns.append(row * sizes[term.kind])
        return ca.horzcat(*columns)


def drives_of(joints: Sequence[Joint], friction: bool, motors: Motors, slip_speed: float) -> Drives:
    own, rows, terms = np.eye(len(joints)), _motor_rows(motors, [joint.name for joint in joints]), []
    kinds: dict[Kind, str] = {"viscous": "damping", "coulomb": "friction"} if friction else {}
    for kind, key in kinds.items():
        terms += [DriveTerm(f"{kind}_{j.name}", kind, i, own[i], getattr(j, key), key) for i, j in enumerate(joints)]
    coupled = [(i, row) for i, row in enumerate(rows) if np.count_nonzero(row) > 1]
    terms += [DriveTerm(f"motor{i + 1}_{kind}", kind, i, row) for kind in kinds for i, row in coupled]
    terms += [DriveTerm(f"offset_{joints[i].name}", "offset", i, own[i]) for i in range(len(rows))]
    terms += [DriveTerm(f"Ia{i + 1}", "inertia", i, row) for i, row in enumerate(rows)]
    return Drives(terms, slip_speed)


def _motor_rows(motors: Motors, names: Sequence[str]) -> Array:
    """A motor's gear ratio is the entry for the joint of its own number, or else its largest."""
    count = len(names)
    if isinstance(motors, bool | np.bool_):
        return np.eye(count * int(motors), count)
    matrix = finite_array(motors, "motors")
    matrix = np.diag(matrix) if matrix.shape == (count,) else matrix
    if matrix.shape != (count, count):
        raise FimError(
            f"motors must be True, False, or the matrix from joint speeds to motor speeds, with a row for each motor "
            f"and a column for each of the {count} joints ({', '.join(names)}), but has shape {matrix.shape}."
        )
    if np.linalg.matrix_rank(matrix) < count:
        raise FimError("motors is a singular matrix, so some motion of the joints turns no motor. Check its rows.")
    ratios = [row[i] or row[np.abs(row).argmax()] for i, row in enumerate(matrix)]
    return matrix / np.c_[ratios]
