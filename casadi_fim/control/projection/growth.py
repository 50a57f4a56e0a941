"""How fast a motion swings and how fast its errors grow, from the eigenvalues of df/dx along it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casadi_fim.control.problem.mesh import Mesh
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.values.arrays import Array

_RADIANS_PER_PIECE = 1.2  # A cubic then follows a swing to a few parts in a thousand.
_LOOKS = 12  # Times at which to look, or one for each checkpoint if there are more.


def eigenvalues(motions: list[Motion], with_start: bool = False) -> NDArray[Any]:
    """(evenly spread times, the eigenvalues of every scenario)."""
    count = max(_LOOKS, 2 * len(motions[0].plan.mesh.checkpoints))
    times = (np.arange(-with_start, count) + 0.5).clip(0) * (motions[0].run.duration / count)
    states = motions[0].run.equations.states
    if not states:
        return np.zeros((len(times), 1))
    matrices = np.stack([m.run.equations.state_matrix(*m.points(times))[0] for m in motions], axis=1)
    matrices[~np.isfinite(matrices)] = 0.0
    return np.linalg.eigvals(matrices.reshape(-1, states, states)).reshape(len(times), -1)


class Rates(NamedTuple):
    """The highest of the modes that swing or grow, which need detail all along; and of any mode at the start."""

    lasting: float = 0.0
    passing: float = 0.0

    def pieces(self, duration: float) -> int:
        return int(np.ceil(self.lasting * duration / _RADIANS_PER_PIECE))


def rates(motions: list[Motion]) -> Rates:
    values = eigenvalues(motions, with_start=True)
    swings = np.abs(values.imag) * (np.abs(values.imag) > -values.real)
    return Rates(float(np.maximum(swings, values.real)[1:].max()), float(np.abs(values[0]).max()))


def growth(values: Array, duration: float) -> Array:
    """The logarithm of how much an error has grown at most, by the edges of the evenly spread times."""
    return np.append(0.0, values.real.max(axis=1).clip(0).cumsum() * (duration / len(values)))


def with_checkpoints(motions: list[Motion], most: float) -> Mesh:
    """The motions' mesh, with checkpoints between which errors grow by about exp(`most`); itself if it has such."""
    mesh, run = motions[0].plan.mesh, motions[0].run
    grown = growth(eigenvalues(motions), run.duration)
    edges = np.linspace(0, run.duration, len(grown))
    legs = np.diff(np.interp([0.0, *mesh.checkpoints, run.duration], edges, grown))
    if legs.max() <= 1.5 * most and (len(legs) == 1 or grown[-1] > 0.3 * most * len(legs)):
        return mesh
    allowed = np.setdiff1d(mesh.basis.breaks[1:-1], run.corners)
    count = int(np.ceil(grown[-1] / most))
    wanted = np.interp(np.arange(1, count) * grown[-1] / max(count, 1), grown, edges)
    checkpoints = (
        np.unique(allowed[allowed.searchsorted(wanted).clip(max=len(allowed) - 1)]) if len(allowed) else allowed
    )
    return mesh if np.array_equal(checkpoints, mesh.checkpoints) else replace(mesh, checkpoints=checkpoints)
