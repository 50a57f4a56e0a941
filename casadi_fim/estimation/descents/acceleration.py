"""Anderson's acceleration of Gauss-Newton.

Gauss-Newton leaves out the curvature that the residuals carry, so where a model fits badly it closes in slowly, or
zigzags. Its last few steps show that curvature, and a combination of them lands much nearer.
"""

from collections import deque

import numpy as np

from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array

_MEMORY = 4


class Acceleration:
    def __init__(self) -> None:
        self._seen: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)

    def remember(self, point: Point, full_step: Array) -> None:
        self._seen.append((point.unknowns, full_step, point.gradient))

    def forget(self) -> None:
        self._seen.clear()

    def step(self) -> Array | None:
        """From the point remembered last, if there were others."""
        if len(self._seen) < 2:
            return None
        _, full_step, gradient = self._seen[-1]
        moves, steps, gradients = np.diff(np.array(self._seen), axis=0).transpose(1, 0, 2)
        # A step times its gradient is its squared effect on the outputs, so this is free of units.
        mix = np.linalg.lstsq(steps @ gradients.T, steps @ gradient, rcond=1e-8)[0]
        step = full_step - mix @ (moves + steps)
        return step if step @ gradient < 0 else None
