"""What every descent shares: its record, its sense of scale, and its judgement of when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from casadi_fim.estimation.descents.linearisation import Linearisation
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, Mask, nonzero_sizes
from casadi_fim.numerics.values.labels import named

_ERROR_GROWTH = 10  # An integration's error over its tolerance.
_ROUNDING = 1e-13  # Of the outputs. A unit change from a guess of zero that moves them less has no effect.
_NOTICEABLE = 0.01  # In standard errors.
CREDIBLE_STEP = 1.0  # Relative to the natural sizes.

CONVERGED = "Converged."
NEARLY_CONVERGED = "Converged to within {:.2g} standard errors, which is all that the integration's error allows."
OUT_OF_ITERATIONS = "Stopped after {} iterations. Raise max_iterations, start nearer, or give bounds."
STALLED = (
    "Stopped because no step lowers the cost, though this is no minimum. The model may be discontinuous, or undefined "
    "just beyond these values: give bounds, another guess, or more starts."
)


@dataclass(frozen=True)
class FitStep:
    """One iterate. `cost` is that of the problem that `stage` names.

    It is half the weighted sum of squares, or in general the negative log-likelihood less a constant.
    """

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
    linearisation: Linearisation | None = None  # There, if the descent still has it.
    running_off: Mask | None = None  # The parameters that it saw head for infinity.

    @property
    def converged(self) -> bool:
        return self.message.startswith("Converged")


@dataclass
class CallbackStopError(Exception):
    """The callback raised StopIteration at this point."""

    point: Point


@dataclass
class Log:
    """The iterates of all the descents from one start, which share `max_iterations`.

    `best` is the lowest of those on the whole problem, which `whole` evaluates. Records omit `hidden` parameters.
    """

    max_iterations: int
    callback: Callable[[FitStep], object] | None = None
    stage: str = "single shooting"
    steps: list[FitStep] = field(default_factory=list)
    whole: Shooting | None = None
    best: Point | None = None

    @property
    def remaining(self) -> int:
        """The first record is the start, which is no iteration."""
        return self.max_iterations - max(len(self.steps) - 1, 0)

    def add(self, point: Point) -> None:
        problem = point.shooting.problem
        parameters = named(point.parameters[: problem.shown].copy(), problem.names[: problem.shown])
        self.steps.append(FitStep(len(self.steps), point.objective / 2, parameters, self.stage))
        if point.shooting is self.whole:
            self.consider(point)
        try:
            if self.callback is not None:
                self.callback(self.steps[-1])
        except StopIteration:
            raise CallbackStopError(point) from None

    def consider(self, point: Point) -> None:
        if self.best is None or point.objective < self.best.objective:
            self.best = point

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
    explaining = max(np.sqrt(point.squares), 1e-4 * point.magnitude) / np.where(influences > 0, influences, np.inf)
    near_zero = np.where(
        influences[:count] > _ROUNDING * point.magnitude * (guess == 0), explaining[:count], np.abs(guess)
    )
    sizes = np.maximum(np.abs(point.parameters), np.minimum(near_zero, np.where(guess == 0, np.inf, np.abs(guess))))
    if len(point.prior):  # A wide prior says that a small guess is no hint of size.
        firmness = np.linalg.norm(point.prior[:, :-1], axis=0)
        sizes = np.maximum(sizes, np.minimum(explaining[:count], (firmness > 0) / nonzero_sizes(firmness)))
    sizes = np.where(shooting.problem.logarithmic, point.parameters, sizes)
    if shooting.size > count:
        nodes = [segment.unknown for segment in shooting.segments if len(segment.unknown)]
        peaks = point.state_sizes[np.concatenate(nodes)]
        # All the nodes together weigh as much as one parameter.
        sizes = np.r_[sizes, np.where(peaks > 0, peaks, explaining[count:]) * np.sqrt(len(nodes))]
    return nonzero_sizes(sizes)


def integration_error(point: Point) -> float:
    """The norm of the error in the weighted outputs. With no states, that is only rounding."""
    accuracy = point.accuracy if point.shooting.problem.model.state_names else np.finfo(float).eps
    return float(_ERROR_GROWTH * accuracy * point.magnitude)


def resolution(point: Point) -> float:
    """The least change in the objective that stands out from the integration's error."""
    error = integration_error(point)
    return error * (2 * np.sqrt(point.squares) + error)


def decrease_of(point: Point, errors: float) -> float:
    """What the objective gains from a last step of that many standard `errors`."""
    return errors**2 * point.squares / point.shooting.problem.redundancy


def negligible_decrease(point: Point, tolerance: float) -> float:
    return max(decrease_of(point, tolerance), integration_error(point) ** 2)


def is_exact(point: Point) -> bool:
    """Whether the residuals are hardly more than the error of an integration, such as one that made the data."""
    return point.misfit <= (100 * _ERROR_GROWTH * point.accuracy * point.magnitude) ** 2


def converged(model: Linearisation, promised: float, tolerance: float, last_step: Array | None = None) -> Descent:
    """Says so if the integration's error ended a descent noticeably short of its `tolerance`."""
    point = model.point
    if is_exact(point) or promised <= decrease_of(point, max(tolerance, _NOTICEABLE)):
        return Descent(point, CONVERGED, last_step, model)
    return Descent(point, NEARLY_CONVERGED.format(np.sqrt(promised / decrease_of(point, 1.0))), last_step, model)


def stalled(model: Linearisation, promised: float, tolerance: float) -> Descent:
    """The verdict when no step helps though Gauss-Newton `promised` a decrease.

    Where two parameters merge, that promise is empty even at a minimum, so a vanishing gradient also counts. But it
    vanishes along a narrow valley too. What tells them apart is that an empty promise lies far away.
    """
    point = model.point
    problem, count = point.shooting.problem, point.shooting.count
    slopes = point.gradient / nonzero_sizes(point.influences)
    slopes[:count] *= np.where(slopes[:count] > 0, point.parameters > problem.low, point.parameters < problem.high)
    least = max(negligible_decrease(point, 0.03), 10 * resolution(point))
    if min(promised, float(slopes @ slopes)) > least and not (is_exact(point) and point.accuracy <= TIGHT_TOLERANCE):
        return Descent(point, STALLED)
    if relative_length(model, model.step(0.0, *room(point))) < CREDIBLE_STEP:
        return converged(model, promised, tolerance)
    return Descent(point, CONVERGED)


def relative_length(model: Linearisation, step: Array) -> float:
    relative = step / model.sizes
    return float(np.sqrt(relative @ relative))


def room(point: Point) -> tuple[Array, Array]:
    """The least and the greatest step that keep each parameter within its bounds."""
    problem, now = point.shooting.problem, point.parameters
    lowest, highest, wide = problem.low - now, problem.high - now, problem.logarithmic
    if wide.any():
        lowest[wide], highest[wide] = (
            now[wide] * np.log(side[wide] / now[wide]) for side in (problem.low, problem.high)
        )
    return lowest, highest


def moved(point: Point, step: Array) -> Array:
    """The unknowns after a step. A parameter that reaches its bound lands on it exactly.

    A logarithmic one moves by the factor exp(step / value), so that a valley of constant ratios is straight.
    A deviation keeps its sign, and stops short of zero, where it would have no slope by which to return.
    """
    problem, unknowns, now = point.shooting.problem, point.unknowns + step, point.parameters
    change, parameters, (lowest, highest) = step[: len(now)], unknowns[: len(now)], room(point)
    if (wide := problem.logarithmic).any():
        parameters[wide] = now[wide] * np.exp(change.clip(lowest, highest)[wide] / now[wide])
    np.copysign(parameters, now, out=parameters, where=problem.deviations)
    np.copyto(parameters, problem.low, where=(change <= lowest) | (parameters < problem.low))
    np.copyto(parameters, problem.high, where=(change >= highest) | (parameters > problem.high))
    np.copyto(parameters, 1e-3 * now, where=problem.deviations & (parameters == 0))
    return unknowns
