"""What every descent shares: its record, its sense of scale, and its judgement of when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casadi_fim.estimation.likelihood.shooting import Point
from casadi_fim.numerics.arrays import Array, nonzero_sizes

_ERROR_GROWTH = 10  # An integration's error over its tolerance.

CONVERGED = "Converged."
OUT_OF_ITERATIONS = "Stopped after {} iterations. Raise max_iterations, start nearer, or give bounds."
STALLED = (
    "Stopped because no step lowers the cost, though this is no minimum. The model may be discontinuous, or undefined "
    "just beyond these values: give bounds, another guess, or more starts."
)


@dataclass(frozen=True)
class FitStep:
    """One iterate. `cost` is half the weighted sum of squares of the problem that `stage` names."""

    iteration: int
    cost: float
    parameters: Array
    stage: str


@dataclass(frozen=True)
class Descent:
    """Where a descent ended, and why. `last_step` is one that it found too small to take."""

    point: Point
    message: str
    last_step: Array | None = None

    @property
    def converged(self) -> bool:
        return self.message == CONVERGED


@dataclass
class CallbackStopError(Exception):
    """The callback raised StopIteration at this point."""

    point: Point


@dataclass
class Log:
    """The iterates of all the descents from one start, which share `max_iterations`."""

    max_iterations: int
    callback: Callable[[FitStep], object] | None = None
    stage: str = "single shooting"
    steps: list[FitStep] = field(default_factory=list)

    @property
    def remaining(self) -> int:
        """The first record is the start, which is no iteration."""
        return self.max_iterations - max(len(self.steps) - 1, 0)

    def add(self, point: Point) -> None:
        self.steps.append(FitStep(len(self.steps), point.squares / 2, point.parameters.copy(), self.stage))
        try:
            if self.callback is not None:
                self.callback(self.steps[-1])
        except StopIteration:
            raise CallbackStopError(point) from None

    def begin(self, point: Point) -> None:
        if not self.steps:
            self.add(point)

    def exhausted(self, point: Point) -> Descent:
        return Descent(point, OUT_OF_ITERATIONS.format(len(self.steps) - 1))


def natural_sizes(point: Point) -> Array:
    """For each unknown, a change that counts as large.

    That is a parameter's own value, so that one which has stopped mattering is not thrown further out. Near zero it is
    the change that would explain the residuals, up to the size of the guess.
    """
    shooting, count = point.shooting, point.shooting.count
    guess, influences = shooting.problem.guess, point.influences
    explaining = max(np.sqrt(point.squares), 1e-4 * shooting.problem.magnitude) / np.where(
        influences > 0, influences, np.inf
    )
    near_zero = np.where(influences[:count] > 0, explaining[:count], np.abs(guess))
    sizes = np.maximum(np.abs(point.parameters), np.minimum(near_zero, np.where(guess == 0, np.inf, np.abs(guess))))
    if shooting.size > count:
        nodes = [segment.unknown for segment in shooting.segments if len(segment.unknown)]
        peaks = point.state_sizes[np.concatenate(nodes)]
        # All the nodes together weigh as much as one parameter.
        sizes = np.r_[sizes, np.where(peaks > 0, peaks, explaining[count:]) * np.sqrt(len(nodes))]
    return nonzero_sizes(sizes)


def integration_error(point: Point) -> float:
    """The norm of the error in the weighted outputs."""
    return _ERROR_GROWTH * point.accuracy * point.shooting.problem.magnitude


def resolution(point: Point) -> float:
    """The least change in the sum of squares that stands out from the integration's error."""
    error = integration_error(point)
    return error * (2 * np.sqrt(point.squares) + error)


def negligible_decrease(point: Point, tolerance: float) -> float:
    """What the sum of squares gains from a last step of `tolerance` standard errors."""
    return max(tolerance**2 * point.squares / point.shooting.problem.redundancy, integration_error(point) ** 2)


def stalled(point: Point, promised: float) -> Descent:
    """The verdict when no step helps though Gauss-Newton `promised` a decrease.

    Where two parameters merge, that promise is empty even at a minimum, so a vanishing gradient also counts.
    """
    problem, count = point.shooting.problem, point.shooting.count
    slopes = point.gradient / nonzero_sizes(point.influences)
    slopes[:count] *= np.where(slopes[:count] > 0, point.parameters > problem.low, point.parameters < problem.high)
    is_minimum = min(promised, float(slopes @ slopes)) <= max(negligible_decrease(point, 0.03), 10 * resolution(point))
    return Descent(point, CONVERGED if is_minimum else STALLED)


def moved(point: Point, step: Array) -> Array:
    """The unknowns after a step. A parameter that reaches its bound lands on it exactly."""
    problem, unknowns, now = point.shooting.problem, point.unknowns + step, point.parameters
    change, parameters = step[: len(now)], unknowns[: len(now)]
    np.copyto(parameters, problem.low, where=change <= problem.low - now)
    np.copyto(parameters, problem.high, where=change >= problem.high - now)
    return unknowns
