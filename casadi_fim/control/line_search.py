"""The Armijo search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Point = TypeVar("Point")

_SUFFICIENT = 1e-4
_MOST_TRIALS = 40


@dataclass(frozen=True)
class Trial(Generic[Point]):
    """A step, with the `change` that it makes and the one `predicted` by the gradient."""

    step: float
    point: Point
    change: float
    predicted: float

    @property
    def is_sufficient(self) -> bool:
        return self.change <= _SUFFICIENT * self.predicted < 0


def armijo(attempt: Callable[[float], Trial[Point] | None], step: float, noise: float) -> Trial[Point] | None:
    """A step of sufficient decrease, or None if any such decrease would be lost in the `noise`.

    `attempt` gives None where the integration fails, which counts as a step far too long.
    """
    for count in range(_MOST_TRIALS):
        trial = attempt(step)
        if trial is None or trial.predicted >= 0:
            step /= 5
        elif trial.is_sufficient:
            return trial if count else _extend(attempt, trial)
        elif -trial.predicted < noise:
            return None
        else:
            parabola_minimum = trial.predicted / (2 * (trial.predicted - trial.change))
            step *= min(max(parabola_minimum, 0.1), 0.5)
    return None


def _extend(attempt: Callable[[float], Trial[Point] | None], best: Trial[Point]) -> Trial[Point]:
    """Go further for as long as the cost falls almost in a straight line."""
    for _ in range(_MOST_TRIALS // 4):
        if best.change > 0.85 * best.predicted:
            break
        further = attempt(3 * best.step)
        if further is None or further.change >= best.change:
            break
        best = further
    return best
