"""The curvature that Gauss-Newton leaves out, learnt from the steps that were tried.

That is S, the sum of each residual times its Hessian. Where the data hardly tell a combination of parameters, S is all
the curvature there is, and without it steps zigzag across the valley. The update, its sizing, and the choice between
the two models follow Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm" (1981).
"""

import numpy as np

from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array

# Gauss-Newton is kept while it foretells a step's gain to within this share.
_GOOD_ENOUGH = 0.25
_NOTHING_TO_LEARN, _WILD = 0.02, 10
_LEAST_SLOPE = 1e-7  # Against the largest.
_LEAST_SHARE = 0.2  # Of Gauss-Newton's curvature that S leaves in any direction, so that the model stays convex.


class Curvature:
    """S in the coordinates in which steps are straight: a logarithmic parameter's logarithm, or else its value."""

    def __init__(self, count: int) -> None:
        self._matrix = np.zeros((count, count))
        self.is_needed = False

    def learn(self, model: Linearisation, step: Array, trial: Point, blur: float) -> None:
        """`model` is Gauss-Newton's, and `blur` the least change in the objective that can be seen."""
        point = model.point
        # The nodes' states would need a curvature too, and a wild trial says nothing about the neighbourhood.
        if point.shooting.size > point.shooting.count or trial.squares > _WILD * point.squares:
            return
        gain, foretold = point.objective - trial.objective, model.decrease(step)
        if not self.is_needed and abs(gain - foretold) < _NOTHING_TO_LEARN * foretold:
            return
        move, before, after = step / _units(point), _rows(point), _rows(trial)
        bend = float(move @ self._matrix @ move)
        change = after[:, -1] @ after[:, :-1] - before[:, -1] @ before[:, :-1]
        if abs(gain) + foretold < 10 * blur:  # The slopes still show what the objective no longer does.
            gain = -float((2 * before[:, -1] @ before[:, :-1] + change) @ move)
        wanted = after[:, -1] @ (after[:, :-1] - before[:, :-1])
        missed = foretold - gain
        explained = abs(missed - float(move @ wanted)) < 0.5 * abs(missed)
        self.is_needed = (explained and abs(missed) > _GOOD_ENOUGH * foretold) or (
            self.is_needed and abs(missed - bend) <= max(abs(missed), _GOOD_ENOUGH * abs(gain))
        )
        if (along := change @ move) > 0:
            if bend:
                self._matrix *= min(1.0, abs(float(move @ wanted) / bend))
            error, weight = wanted - self._matrix @ move, change / along
            self._matrix += (
                np.outer(error, weight) + np.outer(weight, error) - (error @ move) * np.outer(weight, weight)
            )

    def added_to(self, model: Linearisation) -> Linearisation:
        if not self.is_needed:
            return model
        point, sizes, rows = model.point, model.sizes, model.reduced()[0]
        scale = sizes * point.shooting.problem.free
        _, values, right = np.linalg.svd(np.vstack([rows[:, :-1] * scale, np.zeros((len(sizes),) * 2)]), False)
        values = np.hypot(values, _LEAST_SLOPE * values[0])
        whitening = right / values[:, None] * scale  # In these coordinates Gauss-Newton's curvature is the identity.
        straight = whitening / _units(point)
        ratios, directions = np.linalg.eigh(straight @ self._matrix @ straight.T)
        roots = np.sqrt((1 + ratios).clip(_LEAST_SHARE))
        slopes = (directions * roots).T @ (values[:, None] * right) / sizes
        residuals = directions.T @ whitening @ (rows[:, -1] @ rows[:, :-1]) / roots
        return _Curved(point, sizes, np.column_stack([slopes, residuals]))


class _Curved(Linearisation):
    """With `rows` that give the same gradient and another curvature."""

    def __init__(self, point: Point, sizes: Array, rows: Array) -> None:
        super().__init__(point, sizes)
        self._rows = rows

    def reduced(self, damping: float = 0.0) -> tuple[Array, list[Array]]:
        return self._rows, []

    def decrease(self, step: Array) -> float:
        change = self._rows[:, :-1] @ step
        return float(-2 * self.point.gradient @ step - change @ change)


def _units(point: Point) -> Array:
    return np.where(point.shooting.problem.logarithmic, point.parameters, 1.0)


def _rows(point: Point) -> Array:
    return np.concatenate([*point.blocks, point.prior]) * np.append(_units(point), 1.0)
