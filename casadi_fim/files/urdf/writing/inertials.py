"""Inertias for the links: possible bodies that have given base parameters, and each link's share of its body."""

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np
import scipy  # It loads scipy.optimize, which is slow to import, only when that is used.

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.urdf.base_parameters import BaseParameters
from casadi_fim.files.urdf.bodies import Body
from casadi_fim.files.urdf.mechanism import Mechanism
from casadi_fim.files.urdf.physical import PhysicalParameters, physical_parameters, upper_factor
from casadi_fim.numerics.values.arrays import Array

# Of the torques' size, over random motions: a change that is rounding, and one that makes another robot.
_EXACT, _TOO_FAR = 1e-7, 0.05
# The weights of the base parameters against the prior. Once it is firm, the next must at least halve the error.
_WEIGHTS, _FIRM, _PROGRESS = 10.0 ** np.arange(2, 9), 1e4, 0.5
_MAX_EVALUATIONS = 200  # For each weight.
_SLIVER = 1e-3  # Of a body's size and mass: the least that a link is taken to have, when the links are scaled together.


def possible_bodies(mechanism: Mechanism, base: BaseParameters, values: Array) -> Array:
    """The inertial standard parameters nearest the file's that have these base parameters, or come nearest to them."""
    count = mechanism.inertial_count
    rows = np.flatnonzero(np.less(base.kept, count))
    if np.array_equal(values[rows], base.values[rows]):
        return mechanism.values[:count]
    root = base.root[np.ix_(rows, rows)]
    size = max(np.linalg.norm(root @ values[rows]), np.linalg.norm(root @ base.values[rows]))
    physical = physical_parameters(replace(mechanism, drives=replace(mechanism.drives, terms=[])))
    point, left = _nearest(physical, root @ base.grouping[rows, :count] / size, root @ values[rows] / size)
    cause = "No possible masses and inertias have these base parameters"
    change = f"change the torques by {100 * left:.3g}% over random motions"
    remedy = "Read the robot with physical=True, and fit again with its prior."
    if not left <= _TOO_FAR:
        raise FimError(f"{cause}, and the nearest would {change}. Nothing was written. {remedy}")
    if left > _EXACT:
        warnings.warn(f"{cause}. The nearest were written, which {change}. {remedy}", FimWarning, stacklevel=4)
    return physical.standard(point).full().ravel()


def _nearest(physical: PhysicalParameters, matrix: Array, target: Array) -> tuple[Array, float]:
    """The parameters nearest the prior for which `matrix` @ standard = `target`, by a penalty, and the error left."""
    symbols, weight = ca.SX.sym("p", len(physical.names)), ca.SX.sym("weight")
    error = ca.DM(matrix) @ physical.standard(symbols) - target
    rows = ca.vertcat(weight * error, (symbols - physical.values) / physical.deviations)
    value, slope = (ca.Function("f", [symbols, weight], [part]) for part in (rows, ca.jacobian(rows, symbols)))
    path = [(physical.values, np.inf)]
    for each in _WEIGHTS:
        found = scipy.optimize.least_squares(
            lambda p, w: value(p, w).full().ravel(),
            path[-1][0],
            lambda p, w: slope(p, w).full(),
            args=(each,),
            max_nfev=_MAX_EVALUATIONS,
        )
        path.append((found.x, float(np.linalg.norm(found.fun[: len(target)])) / each))
        if each >= _FIRM and path[-1][1] > _PROGRESS * path[-2][1]:
            break
    # Where the target is out of reach, the last of the gain takes absurd bodies.
    enough = path[-1][1] / _PROGRESS if path[-1][1] > _EXACT else path[-1][1]
    return next(step for step in path if step[1] <= enough)


def shared_out(body: Body, links: dict[str, Array], wanted: Array) -> dict[str, Array]:
    """New pseudo-inertias for some of the body's `links`, each in its own frame, that make its own the `wanted` one.

    The heaviest link takes all the change if it stays possible. Otherwise all that have any inertia are stretched and
    scaled alike, which keeps each possible.
    """
    parts = {name: pose @ links[name] @ pose.T for name, pose in body.links.items()}
    main = max(parts, key=lambda name: parts[name][3, 3])
    others = {name: part for name, part in parts.items() if name != main and part.any()}
    changed = {main: wanted - sum(others.values(), np.zeros((4, 4)))}
    if others and np.linalg.eigvalsh(changed[main])[0] <= 0:
        mass, size = wanted[3, 3], np.sqrt(np.trace(wanted[:3, :3]) / wanted[3, 3])
        factors = {name: upper_factor(parts[name], _SLIVER * mass, _SLIVER * size) for name in [main, *others]}
        parts = {name: factor @ factor.T for name, factor in factors.items()}
        stretch = upper_factor(wanted, 0, 0) @ np.linalg.inv(upper_factor(np.sum([*parts.values()], axis=0), 0, 0))
        changed = {name: stretch @ part @ stretch.T for name, part in parts.items()}
    inverses = {name: np.linalg.inv(body.links[name]) for name in changed}
    return {name: inverses[name] @ part @ inverses[name].T for name, part in changed.items()}
