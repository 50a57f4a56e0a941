"""The default descent direction: L-BFGS in the L2 inner product, within the input bounds.

The model of the Hessian is B = theta D - W inv(N) W', in the compact form of Byrd, Nocedal and Schnabel (1994), where
the diagonal D is the inner product. That form can be solved on the coefficients that no bound holds.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from casadi_fim.control.basis import Basis
from casadi_fim.control.iterate import Iterate, Space
from casadi_fim.numerics.arrays import Array, Mask

_PAIRS = 40
_RECENT = 8
_FIRST_STEP = 0.5  # RMS, in units of the input's size.
_BOUND_ROUNDS = 3
_IDENTITY, _BELOW_DIAGONAL = np.eye(_PAIRS), np.tri(_PAIRS, k=-1)


class QuasiNewton:
    """A `DirectionRule`."""

    first_step, window = 1.0, 5

    def __init__(self) -> None:
        self._steps: list[Array] = []
        self._changes: list[Array] = []
        self.walls: list[Array] = []

    def forget(self) -> bool:
        knew = bool(self._steps)
        self._steps, self._changes = [], []
        return knew

    def learn(self, step_size: float, step: Array, gradient_change: Array) -> None:
        curvature = np.vdot(step, gradient_change)
        if curvature > 1e-10 * np.abs(step * gradient_change).sum():
            self._steps = [*self._steps[1 - _PAIRS :], step.ravel() / np.sqrt(curvature)]
            self._changes = [*self._changes[1 - _PAIRS :], gradient_change.ravel() / np.sqrt(curvature)]
            self.walls = [*self.walls[1 - _RECENT :], self._changes[-1]]

    def transfer(self, old: Basis, new: Basis) -> None:
        if count := len(self._steps):
            steps, changes = (np.stack(rows, axis=1).reshape(old.size, -1) for rows in (self._steps, self._changes))
            moments = new.moments(old.curve(np.c_[steps, old.represent(changes)]).at, old.breaks)
            steps, changes = np.split(moments, 2, axis=1)
            self._steps, self._changes = (list(rows.reshape(-1, count).T) for rows in (new.represent(steps), changes))
        self.walls = self._changes[-_RECENT:]

    def __call__(self, space: Space, point: Iterate, gradient: Array) -> Array:
        free = space.free(point.coefficients, gradient).ravel()
        metric, slope = space.metric.ravel(), gradient.ravel()
        if self._steps:
            below, above = ((bound - point.coefficients).ravel() for bound in (space.low, space.high))
            direction = self._minimise_model(metric, slope, free, below, above)
            if -np.inf < direction @ slope < 0:
                return direction.reshape(gradient.shape)
            self.forget()
        steepest = np.where(free, -slope / metric, 0.0)
        return steepest.reshape(gradient.shape) * _FIRST_STEP / (np.sqrt(-steepest @ slope) or 1.0)

    def _minimise_model(self, metric: Array, slope: Array, free: Mask, below: Array, above: Array) -> Array:
        steps, changes, count = np.array(self._steps), np.array(self._changes), len(self._steps)
        # Unexplored directions get the gentlest recent curvature: the steepest is a penalty's, which the pairs know.
        curvatures = np.maximum(changes[-_RECENT:] ** 2 @ (free / metric), 1 / (steps[-_RECENT:] ** 2 @ metric))
        diagonal = metric * curvatures.min()
        w = np.concatenate([changes, steps * diagonal])
        middle = np.empty((2 * count, 2 * count))
        middle[count:] = steps @ w.T
        middle[count:, :count] *= _BELOW_DIAGONAL[:count, :count]
        middle[:count, :count], middle[:count, count:] = -_IDENTITY[:count, :count], middle[count:, :count].T

        def newton_step(pull: Array, movable: Mask) -> Array:
            scaled = w * (movable / diagonal)
            return -(pull + _solve(middle - scaled @ w.T, scaled @ pull) @ w) * movable / diagonal

        def low_rank(vector: Array) -> Array:
            return _solve(middle, w @ vector) @ w

        direction = first = newton_step(slope, free)
        for _ in range(_BOUND_ROUNDS):  # What would cross a bound stops there, and the others adapt to that.
            crossing = (direction < below) | (direction > above)
            if not crossing.any():
                break
            free = free & ~crossing
            stopped = direction.clip(below, above) * ~free
            direction = stopped + newton_step(slope - low_rank(stopped), free)
        if direction is first:
            return first
        direction = direction.clip(below, above)
        return direction if direction @ (slope + (diagonal * direction - low_rank(direction)) / 2) < 0 else first


def _solve(matrix: Array, right: Array) -> Array:
    """NaN if it is singular. At these sizes, NumPy's own checks would take longer than LAPACK does."""
    *_, solution, singular = dgesv(matrix, right)
    return solution * np.nan if singular else solution
