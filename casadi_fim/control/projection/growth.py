"""How fast a rollout swings and how fast its errors grow, from the eigenvalues of df/dx along it."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from casadi_fim.control import tuning
from casadi_fim.control.problem.mesh import Mesh
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.values.arrays import Array


class Spectrum(NamedTuple):
    """`values` are (times, the eigenvalues of every scenario): at the start, then amid even parts of the duration."""

    values: NDArray[Any]
    duration: float

    @staticmethod
    def of(rollouts: list[Rollout]) -> "Spectrum":
        run, states = rollouts[0].run, rollouts[0].run.equations.states
        count = max(tuning.SPECTRUM_TIMES, 2 * len(rollouts[0].decision.mesh.feedback_times))
        times = np.maximum(np.arange(-0.5, count), 0.0) * (run.duration / count)
        if not states:
            return Spectrum(np.zeros((len(times), 1)), run.duration)
        matrices = np.concatenate([run.equations.state_matrix(*each.points_at(times))[0] for each in rollouts], axis=1)
        matrices[~np.isfinite(matrices)] = 0.0
        return Spectrum(np.linalg.eigvals(matrices.reshape(-1, states, states)).reshape(len(times), -1), run.duration)

    @property
    def pieces(self) -> int:
        """How many it takes to follow the modes that swing or grow."""
        values = self.values[1:]
        swings = np.abs(values.imag) * (np.abs(values.imag) > -values.real)
        return int(np.ceil(np.maximum(swings, values.real).max() * self.duration / tuning.RADIANS_PER_PIECE))

    @property
    def first_rate(self) -> float:
        """Of the quickest mode at the start."""
        return float(np.abs(self.values[0]).max())

    @property
    def growth(self) -> Array:
        """The logarithm of how much an error has grown at most, by the edges of the even parts."""
        rates = np.maximum(self.values.real.max(axis=1), 0.0)
        rates[0] = 0.0
        return rates.cumsum() * (self.duration / (len(rates) - 1))


def with_feedback_for(spectrum: Spectrum, rollout: Rollout, max_growth: float) -> Mesh:
    """The rollout's mesh, with enough feedback times that errors grow by about exp(`max_growth`) between them."""
    mesh, growth = rollout.decision.mesh, spectrum.growth
    if growth[-1] <= tuning.GROWTH_SLACK * max_growth:
        return mesh
    edges = np.linspace(0, spectrum.duration, len(growth))
    grown = np.interp([0.0, *mesh.feedback_times, spectrum.duration], edges, growth)
    wanted = [
        np.linspace(low, high, int(np.ceil((high - low) / max_growth)) + 1)[1:-1]
        for low, high in pairwise(grown)
        if high - low > tuning.GROWTH_SLACK * max_growth
    ]
    return with_feedback_near(rollout, np.interp(np.concatenate(wanted), growth, edges)) if wanted else mesh


def with_feedback_near(rollout: Rollout, times: Array) -> Mesh:
    """Its mesh, with further feedback times: the next break of the input after each of these."""
    mesh = rollout.decision.mesh
    if not len(allowed := np.setdiff1d(mesh.basis.breaks[1:-1], rollout.run.corners)):
        return mesh
    joined = np.union1d(mesh.feedback_times, allowed[allowed.searchsorted(times).clip(max=len(allowed) - 1)])
    return mesh if len(joined) == len(mesh.feedback_times) else replace(mesh, feedback_times=joined)
