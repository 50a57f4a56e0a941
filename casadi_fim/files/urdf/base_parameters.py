"""The base parameters: the fewest combinations of standard parameters that fix the torques.

The torques are Y(q, qd, qdd) times the standard parameters. Y is stacked over random motions; its independent columns
are kept, from the root outward, and each of the others is grouped into those that it depends on. This is the numerical
method of Gautier, "Numerical calculation of the base inertial parameters of robots", J. Robotic Systems 8(4), 1991.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.files.urdf.bodies import typical_length
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.files.urdf.newton_euler import LENGTH_POWERS, torques
from casadi_fim.numerics.values.arrays import Array

_MOTIONS = 60
_EXACT = 1e-11  # What rounding leaves of a dependent column. Columns are scaled to be of order one.
_ROUNDING = 1e-14
_FAINT = 1e-4  # What a file's rounded angle, such as 1.5708, leaves. No experiment could measure it.
_GOOD_PIVOT = 0.3  # Of the best column's size. Above it the conventional order decides, so rounding does not.
_TERMS_IN_A_NAME = 4


@dataclass(frozen=True)
class BaseParameters:
    """They are `grouping` times the standard parameters, and each is led by the one that `kept` names.

    `root` times a change in them has the norm of the change in the torques, over the random motions.
    """

    names: tuple[str, ...]
    values: Array
    groups: dict[str, dict[str, float]]  # But for friction and offsets that stand alone.
    grouping: Array
    kept: list[int]
    known: Array  # What a group does not quite cover keeps the file's value, so that the torques stay exact.
    root: Array

    def standard(self, symbols: ca.SX) -> ca.SX:
        """Standard parameters that give the torques of these base parameters."""
        standard = ca.SX(ca.DM(self.known))
        standard[self.kept] = symbols - ca.DM(self.grouping @ self.known)
        return standard


def base_parameters(mechanism: Mechanism) -> BaseParameters:
    length, inertial = typical_length(mechanism.bodies), mechanism.inertial_count
    stack = _stacked_regressor(mechanism, length)
    units = np.tile(length ** np.array(LENGTH_POWERS), len(mechanism.bodies))
    units = np.r_[units, 1 / np.linalg.norm(stack[:, inertial:], axis=0)]
    stack *= units
    kept = _independent_columns(stack, inertial)
    shares, leads = np.zeros((len(kept), len(units))), [column for column in kept if column < inertial]
    shares[: len(leads), :inertial] = np.linalg.lstsq(stack[:, leads], stack[:, :inertial])[0]
    shares[:, inertial:] = np.linalg.lstsq(stack[:, kept], stack[:, inertial:])[0]
    inexact = np.linalg.norm(stack - stack[:, kept] @ shares, axis=0) > _EXACT
    shares[np.abs(shares) < np.where(inexact, _FAINT, _EXACT)] = 0
    shares[:, kept] = np.eye(len(kept))
    grouping = shares * units[kept, None] / units

    labels, names, groups = mechanism.names, [], {}
    is_inertia = [True] * inertial + [term.kind == "inertia" for term in mechanism.drives.terms]
    for lead, row, share in zip(kept, grouping, shares, strict=True):
        members = [lead, *(column for column in np.flatnonzero(row).tolist() if column != lead)]
        names.append(_name([(labels[column], row[column]) for column in members if abs(share[column]) > _FAINT]))
        if is_inertia[lead] or len(members) > 1:
            groups[names[-1]] = {labels[column]: float(f"{row[column]:.13g}") for column in members}
    nominal = mechanism.values
    values = grouping @ nominal
    # A fit takes a guess as a hint of size, so one of 1e-19 must be the zero that it stands for.
    sizes = np.abs(values) / units[kept]
    values[sizes < _ROUNDING * sizes.max(initial=0)] = 0
    root = np.linalg.qr(stack[:, kept], mode="r") / units[kept]
    return BaseParameters(tuple(names), values, groups, grouping, kept, np.where(inexact, nominal, 0), root)


def _stacked_regressor(mechanism: Mechanism, length: float) -> Array:
    """Y for motions of order one, in a time that makes gravity as large as the other accelerations."""
    count, weight = len(mechanism.bodies), np.linalg.norm(mechanism.gravity) or length
    motion, standard = ca.SX.sym("motion", count, 3), ca.SX.sym("standard", mechanism.inertial_count)
    q, qd, qdd = ca.horzsplit(motion)
    rigid = ca.jacobian(torques(mechanism.bodies, mechanism.gravity * length / weight, standard, q, qd, qdd), standard)
    rate = np.sqrt(weight / length)  # Of that time, in which the drives' torques must be put as well.
    drives = mechanism.drives.regressor(qd * rate, qdd * rate**2) / rate**2
    evaluate = ca.Function("regressor", [motion], [ca.horzcat(rigid, drives)])
    strokes = np.array([[length if body.joint.slides else 1.0] for body in mechanism.bodies])
    samples = np.random.default_rng(0).uniform(-1, 1, (_MOTIONS, count, 3)) * strokes * (np.pi, 1, 1)
    return np.vstack([evaluate(sample).full() * strokes for sample in samples]) / (length**2 * np.sqrt(_MOTIONS))


def _independent_columns(stack: Array, inertial: int) -> list[int]:
    """Of each body the inertia comes first, then the first moment and the mass. The drives follow all the bodies."""
    alike = [np.flatnonzero(np.equal(LENGTH_POWERS, power)) for power in (2, 1, 0)]
    rivals = [first + columns for first in range(0, inertial, 10) for columns in alike]
    kept: list[int] = []
    basis = np.empty((len(stack), 0))
    for columns in [*rivals, *np.arange(inertial, stack.shape[1])[:, None]]:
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
    words = [f"{factor:+.3g}*".replace("+1*", "+").replace("-1*", "-") + label for label, factor in terms]
    return "".join(words[:_TERMS_IN_A_NAME]).removeprefix("+") + "+..." * (len(words) > _TERMS_IN_A_NAME)
