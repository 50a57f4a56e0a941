"""The Gauss-Newton model of the residuals, solved in time that is linear in the number of segments.

Each node's state appears in its own segment's rows and in the gap before it. A QR factorisation for each segment, in
order, therefore eliminates the states and leaves a small problem in the parameters alone.
"""

import numpy as np

from casadi_fim.estimation.descents.factors import svd, triangle
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes

# Always damped this much, against each unknown's own influence, so that steps ignore what the data cannot tell apart.
_LEAST_DAMPING_OF_PARAMETERS, _LEAST_DAMPING_OF_STATES = 1e-6, 1e-7
# An unknown that moves the outputs by less than this fraction as it changes by its own size has no effect.
NO_EFFECT = 1e-10
# A combination's slope, against its parameters' own, is noise below this many times the accuracy, or below the floor.
_NOISE, _LEAST_NOISE = 100, 1e-7


class Linearisation:
    """The sum of squares at `point` + step, to first order in the residuals. Steps are damped against `sizes`."""

    def __init__(self, point: Point, sizes: Array) -> None:
        self.point, self.sizes, self._count = point, sizes, point.shooting.count
        self._blocks = [triangle(block) for block in point.blocks]
        least = np.where(np.arange(len(sizes)) < self._count, _LEAST_DAMPING_OF_PARAMETERS, _LEAST_DAMPING_OF_STATES)
        self._least = least * point.influences + NO_EFFECT * point.magnitude / sizes
        if len(point.prior):  # Beside precise data, that much damping would drown the prior.
            firmness = np.linalg.norm(point.prior[:, :-1], axis=0)
            np.minimum(self._least[: self._count], 0.01 * firmness, out=self._least[: self._count], where=firmness > 0)
        self._has_states = len(sizes) > self._count
        self._reduced: dict[float, tuple[Array, list[Array]]] = {}
        self._spectra: dict[tuple[float, bytes], tuple[Array, Array, Array]] = {}

    def reduced(self, damping: float = 0.0) -> tuple[Array, list[Array]]:
        """Rows [d/d(parameters), residual] with the states at their best, and for each segment the rows that give
        those: [own state, next state, parameters, residual]."""
        if damping not in self._reduced:
            rows, pivots = self._eliminate(np.hypot(self._least, np.sqrt(damping) / self.sizes))
            rows, prior = self._without_noise(rows), self.point.prior
            self._reduced[damping] = triangle(np.concatenate([rows, prior])) if len(prior) else rows, pivots
        return self._reduced[damping]

    def _without_noise(self, rows: Array) -> Array:
        """A lost combination's slope is the integration's error. Following it would spoil every step."""
        influences = nonzero_sizes(self.point.influences[: self._count])
        left, values, right = svd(rows[:, :-1] / influences)
        lost = values < max(_NOISE * self.point.accuracy, _LEAST_NOISE)
        if not lost.any():
            return rows
        return np.c_[(left * (values * ~lost)) @ right * influences, rows[:, -1]]

    def _eliminate(self, dampers: Array) -> tuple[Array, list[Array]]:
        """Without the prior, which holds no noise."""
        curvature = self.point.parameter_rows[len(self.point.prior) :]
        if not self._has_states:
            return triangle(np.concatenate([*self._blocks, curvature])), []
        count, point = self._count, self.point
        finished, pivots, carried = [curvature], [], np.empty((0, 0))
        for k, (segment, block) in enumerate(zip(point.shooting.segments, self._blocks, strict=True)):
            own, following = len(segment.unknown), len(point.gap_weights) * segment.continues
            # The gap's rows weigh the most, and Householder's method is most accurate with those on top.
            rows = np.concatenate([point.gaps[k], block]) if following else block
            stack = np.zeros((len(rows) + len(carried) + own, own + following + count + 1))
            top, middle = stack[: len(rows)], stack[len(rows) : len(rows) + len(carried)]
            top[:, :own], top[:, -count - 1 : -1], top[:, -1] = rows[:, count:-1], rows[:, :count], rows[:, -1]
            if following:
                top[:following, own : own + following] = -np.diag(point.gap_weights)
            if len(carried):
                middle[:, :own], middle[:, -count - 1 :] = carried[:, :own], carried[:, own:]
            stack[len(stack) - own :, :own] = np.diag(dampers[segment.place])
            upper = triangle(stack, always=True)
            pivots.append(upper[:own])
            carried = upper[own:, own:]
            if not following:
                finished.append(carried)
                carried = carried[:0]
        return triangle(np.concatenate(finished)), pivots

    def with_states(self, changes: Array, pivots: list[Array]) -> Array:
        """Columns of [parameters' change, residuals' factor], completed to changes of all the unknowns."""
        count = self._count
        steps = np.zeros((len(self.sizes), changes.shape[1]))
        steps[:count] = changes[:count]
        for segment, rows in reversed(list(zip(self.point.shooting.segments, pivots, strict=False))):
            own, after = len(rows), segment.place.stop
            following = steps[after : after + rows.shape[1] - own - count - 1]
            if own:
                steps[segment.place] = -np.linalg.solve(rows[:, :own], rows[:, own:] @ np.vstack([following, changes]))
        return steps

    def state_covariances(self) -> list[Array]:
        """For each segment, that of its node's unknowns if the parameters were known, for rows of unit noise."""
        covariances = [np.empty((0, 0))] * len(self._blocks)
        for k, rows in reversed(list(enumerate(self.reduced()[1]))):
            own = len(rows)
            inverse, onward = np.linalg.inv(rows[:, :own]), rows[:, own : -self._count - 1]
            inner = np.eye(own) + (onward @ covariances[k + 1] @ onward.T if onward.size else 0.0)
            covariances[k] = inverse @ inner @ inverse.T
        return covariances

    def step(self, damping: float, lowest: Array, highest: Array) -> Array:
        """Lowers the model plus damping * |step / sizes|^2, with the parameters' change between the two limits.

        It heads for the minimum, holds the first parameter to meet a limit there, and goes on with the rest. Unlike
        SciPy's bounded solvers, that reuses one factorisation for every damping.
        """
        key = damping if self._has_states else 0.0
        rows, pivots = self.reduced(key)
        change = np.zeros(self._count + 1)
        change[-1], slope = 1.0, rows[:, -1] @ rows[:, :-1]
        step = change[:-1]
        moving = np.where(slope > 0, lowest < 0, highest > 0)
        while moving.any():
            left, values, right = self._spectrum(key, moving)
            target = step.copy()
            target[moving] = -right @ (
                values / (values**2 + damping) * (left @ (rows @ (change * np.concatenate([~moving, [True]]))))
            )
            limited = target.clip(lowest, highest)
            if not len(beyond := (moving & (limited != target)).nonzero()[0]):
                step[:] = target
                break
            fractions = (limited - step)[beyond] / (target - step)[beyond]
            first = beyond[np.argmin(fractions)]
            step[:] = (step + fractions.min() * (target - step)).clip(lowest, highest)
            step[first], moving[first] = limited[first], False
        return self.with_states(change[:, None], pivots)[:, 0] if pivots else step

    def _spectrum(self, key: float, moving: Mask) -> tuple[Array, Array, Array]:
        if (name := (key, moving.tobytes())) not in self._spectra:
            rows, sizes = self.reduced(key)[0], self.sizes[: self._count][moving]
            matrix = np.concatenate([rows[:, :-1][:, moving], np.diag(self._least[: self._count][moving])])
            left, values, right = svd(matrix * sizes)
            self._spectra[name] = left[: len(rows)].T, values, right.T * sizes[:, None]
        return self._spectra[name]

    def decrease(self, step: Array) -> float:
        """How much the model's sum of squares falls."""
        point, count, segments = self.point, self._count, self.point.shooting.segments
        change = point.parameter_rows[:, :-1] @ step[:count]
        curvature = change @ change
        for k, block in enumerate(self._blocks):
            local = np.concatenate([step[:count], step[segments[k].place]])
            change = block[:, :-1] @ local
            curvature += change @ change
            if k in point.gaps:
                change = point.gaps[k][:, :-1] @ local - point.gap_weights * step[segments[k + 1].place]
                curvature += change @ change
        return float(-2 * point.gradient @ step - curvature)
