"""What the dynamics, linearised about a motion, say about how fast it swings and how unstable it is."""

from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion
from casadi_fim.dynamics.model import derived, fresh_symbols
from casadi_fim.numerics.arrays import Array, nonzero_sizes
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.curve import Curve

_MOST_CELLS = 300

_known_eigenvalues: WeakKeyDictionary[Curve, NDArray[Any]] = WeakKeyDictionary()


def highest_frequency(problem: Problem, motion: Motion) -> float:
    """In radians per unit of time."""
    frequencies = np.sort(_eigenvalues(problem, motion).imag.max(axis=1))
    return float(frequencies[len(frequencies) // 2])


def amplifies(problem: Problem, motion: Motion, factor: float, *, relative: bool = True) -> bool:
    """Whether a small error in the state can grow by that factor when the input is replayed open loop.

    If `relative`, it has to outgrow the state too: a culture that multiplies from a few cells is no harder to replay.
    """
    quick_estimate = problem.duration * _eigenvalues(problem, motion).real.max(axis=1).clip(0).mean()
    if quick_estimate < np.log(factor) / 2:
        return False
    breaks = motion.state.breaks
    edges = np.union1d(breaks[:: 1 + len(breaks) // _MOST_CELLS], breaks[-1:])
    reached = np.maximum.accumulate(np.abs(motion.state.at(edges)[:, : problem.states]))
    sizes = nonzero_sizes(np.where(reached[0] > 0, reached, reached[-1]))
    with np.errstate(all="ignore"):
        cells = expm(_jacobians(problem, motion, (edges[:-1] + edges[1:]) / 2) * np.diff(edges)[:, None, None])
        scaled = cells * sizes[:-1, None, :] / sizes[1:, :, None]
        return _grows(cells, factor) and (not relative or _grows(scaled, factor))


def _grows(cells: Array, factor: float) -> bool:
    """From the start to any time, or from any time to the end, given the transition matrix across each cell."""
    for order in (cells, cells[::-1].transpose(0, 2, 1)):
        transition = np.eye(cells.shape[1])
        for index, cell in enumerate(order):
            transition = cell @ transition
            is_due = (len(cells) - 1 - index) % 10 == 0
            # The spectral radius, unlike a norm, does not depend on the states' units.
            if not np.isfinite(transition).all() or (is_due and np.abs(np.linalg.eigvals(transition)).max() > factor):
                return True
    return False


def _eigenvalues(problem: Problem, motion: Motion) -> NDArray[Any]:
    if motion.state not in _known_eigenvalues:
        times = (np.arange(9) + 0.5) * problem.duration / 9
        _known_eigenvalues[motion.state] = np.linalg.eigvals(_jacobians(problem, motion, times))
    return _known_eigenvalues[motion.state]


def _jacobians(problem: Problem, motion: Motion, times: Array) -> Array:
    def build() -> Batch:
        point = fresh_symbols(problem.model)
        return Batch(point, [ca.jacobian(problem.model.dynamics(*point), point[1]).T])

    n, evaluate = problem.states, derived(problem.model, "jacobian", build)
    rows = evaluate(times, motion.state.at(times)[:, :n], motion.input(times), motion.parameters)[0]
    return np.nan_to_num(rows, posinf=0.0, neginf=0.0).reshape(-1, n, n)
