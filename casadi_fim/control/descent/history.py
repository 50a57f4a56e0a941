"""The record of a solve's iterations."""

from collections.abc import Callable
from dataclasses import dataclass

from casadi_fim.numerics.progress import Progress


@dataclass(frozen=True)
class Step:
    """One iterate; number 0 is the start.

    `slope` and `step_size` describe the move that led here: DJ.zeta over the part of the cost that the plan can change,
    and the Armijo step. `violation` is the worst constraint's, relative to its size. `pieces` counts the pieces of the
    input's mesh.
    """

    iteration: int
    cost: float
    slope: float
    step_size: float
    violation: float
    pieces: int


@dataclass(frozen=True)
class Stop:
    """Why a descent ended. `is_final` is false if it was cut short; `is_stuck` if the constraints are out of reach."""

    converged: bool
    message: str
    is_final: bool = True
    is_stuck: bool = False


class CutShortError(Exception):
    """Ends a descent from outside the algorithm. The text says why."""


class History:
    def __init__(self, most_iterations: int, callback: Callable[[Step], object] | None, display: Progress) -> None:
        self.steps: list[Step] = []
        self.is_over = False
        self._most_iterations, self._callback, self._display = most_iterations, callback, display

    def record(self, cost: float, slope: float, step_size: float, violation: float, pieces: int) -> None:
        """Raises CutShortError."""
        step = Step(len(self.steps), float(cost), float(slope), float(step_size), float(violation), pieces)
        self.steps.append(step)
        self._display.advance(cost=cost)
        self.is_over = True
        try:
            if self._callback is not None:
                self._callback(step)
        except StopIteration:
            raise CutShortError(f"The callback stopped the solve after {step.iteration} iterations.") from None
        if step.iteration >= self._most_iterations:
            raise CutShortError(
                f"Not converged after {step.iteration} iterations. Raise max_iterations, or solve again from this "
                "result's experiment.",
            )
        self.is_over = False
