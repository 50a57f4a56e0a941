"""A count of the work that evaluations take, so that a search can have a budget and still repeat exactly."""

from collections.abc import Callable
from dataclasses import dataclass

# The unit is the overhead of one integration. Rough, and measured on the models of the benchmarks.
_PER_SAMPLE, _PER_RESTART = 1 / 150, 1 / 75


def work_of(samples: int, restarts: int, width: float) -> float:
    """`width` is the size of the system that is integrated, over its size with no initial state free."""
    return 1 + width * (_PER_SAMPLE * samples + _PER_RESTART * restarts)


class BudgetSpentError(Exception):
    pass


@dataclass
class Effort:
    """Work past the `limit` is refused, unless the search `is_gaining`."""

    spent: float = 0.0
    limit: float = float("inf")
    is_gaining: Callable[[], bool] = bool

    def affords(self, work: float) -> bool:
        return self.spent + work <= self.limit or self.is_gaining()

    def spend(self, work: float) -> None:
        if not self.affords(work):
            raise BudgetSpentError
        self.spent += work
