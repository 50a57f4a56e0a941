"""The base parameters: the fewest combinations of standard parameters that fix the torques.

The torques are Y(q, qd, qdd) times the standard parameters. Y is stacked over random motions; its independent columns
are kept, from the root outward, and each of the others is grouped into those that it depends on. This is the numerical
method of Gautier, "Numerical calculation of the base inertial parameters of robots", J. Robotic Systems 8(4), 1991.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.files.urdf.bodies import GROUND, Body
from casadi_fim.files.urdf.newton_euler import LENGTH_POWERS, STANDARD, standard_parameters, torques
from casadi_fim.numerics.values.arrays import Array

_MOTIONS = 60
_EXACT = 1e-11  # What rounding leaves of a dependent column. Columns are scaled to be of order one.
_FAINT = 1e-4  # What a file's rounded angle, such as 1.5708, leaves. No experiment could measure it.
_GOOD_PIVOT = 0.3  # Of the best column's size. Above it the conventional order decides, so rounding does not.
_TERMS_IN_A_NAME = 4


@dataclass(frozen=True)
class BaseParameters:
    """`standard` holds standard parameters, in terms of `symbols`, that give the robot's torques."""

    symbols: ca.SX
    values: Array
    groups: dict[str, dict[str, float]]
    standard: ca.SX


def base_parameters(bodies: Sequence[Body], gravity: Array) -> BaseParameters:
    length = max((np.linalg.norm(body.pose[:3, 3]) for body in bodies if body.parent != GROUND), default=0) or 1.0
    units = np.tile(float(length) ** np.array(LENGTH_POWERS), len(bodies))
    stack = _stacked_regressor(bodies, gravity, float(length)) * units
    kept = _independent_columns(stack)
    shares = np.linalg.lstsq(stack[:, kept], stack)[0]
    inexact = np.linalg.norm(stack - stack[:, kept] @ shares, axis=0) > _EXACT
    shares[np.abs(shares) < np.where(inexact, _FAINT, _EXACT)] = 0
    shares[:, kept] = np.eye(len(kept))
    grouping = shares * units[kept, None] / units

    labels = [f"{kind}{number}" for number in range(1, len(bodies) + 1) for kind in STANDARD]
    groups = {}
    for lead, row, share in zip(kept, grouping, shares, strict=True):
        members = [lead, *(column for column in np.flatnonzero(row).tolist() if column != lead)]
        name = _name([(labels[column], row[column]) for column in members if abs(share[column]) > _FAINT])
        groups[name] = {labels[column]: float(f"{row[column]:.13g}") for column in members}
    symbols = ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, groups))
    nominal = np.concatenate([standard_parameters(body) for body in bodies])
    # What a group does not quite cover keeps the file's value, so that the torques stay exact.
    known = np.where(inexact, nominal, 0)
    standard = ca.SX(ca.DM(known))
    standard[kept] = symbols - ca.DM(grouping @ known)
    return BaseParameters(symbols, grouping @ nominal, groups, standard)


def _stacked_regressor(bodies: Sequence[Body], gravity: Array, length: float) -> Array:
    """Y for motions of order one, in a time that makes gravity as large as the other accelerations."""
    count = len(bodies)
    motion, standard = ca.SX.sym("motion", count, 3), ca.SX.sym("standard", 10 * count)
    downward = gravity * length / (np.linalg.norm(gravity) or 1.0)
    regressor = ca.jacobian(torques(bodies, downward, standard, *ca.horzsplit(motion)), standard)
    evaluate = ca.Function("regressor", [motion], [regressor])
    strokes = np.array([[length if body.joint.slides else 1.0] for body in bodies])
    samples = np.random.default_rng(0).uniform(-1, 1, (_MOTIONS, count, 3)) * strokes * (np.pi, 1, 1)
    return np.vstack([evaluate(sample).full() * strokes for sample in samples]) / (length**2 * np.sqrt(_MOTIONS))


def _independent_columns(stack: Array) -> list[int]:
    kept: list[int] = []
    basis = np.empty((len(stack), 0))
    for first in range(0, stack.shape[1], 10):
        for power in (2, 1, 0):
            columns = first + np.flatnonzero(np.equal(LENGTH_POWERS, power))
            rest = stack[:, columns]
            while True:
                for _ in range(2):  # Once leaves too much rounding.
                    rest = rest - basis @ (basis.T @ rest)
                sizes = np.linalg.norm(rest, axis=0)
                if sizes.max() < _FAINT:
                    break
                pivot = np.argmax(sizes >= _GOOD_PIVOT * sizes.max())
                kept.append(int(columns[pivot]))
                basis = np.column_stack([basis, rest[:, pivot] / sizes[pivot]])
    return sorted(kept)


def _name(terms: list[tuple[str, float]]) -> str:
    """Such as Ixx2-Iyy2+0.632*mz3."""
    words = [f"{factor:+.3g}*{label}".replace("+1*", "+").replace("-1*", "-") for label, factor in terms]
    return "".join(words[:_TERMS_IN_A_NAME]).removeprefix("+") + "+..." * (len(words) > _TERMS_IN_A_NAME)
