"""What every method reports, and the library as one of the methods."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import casadi_fim as cf
from benchmarking.problems import Problem


class NotApplicableError(Exception):
    """The method cannot pose this problem."""


@dataclass
class Run:
    """For each iterate from the start: the time since the call, the method's own cost, and its input if it tells."""

    limit: float  # Seconds, after which a baseline stops where it is. The library is never stopped.
    began: float = field(default_factory=time.perf_counter)
    seconds: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    inputs: list[Any] = field(default_factory=list)
    whole_seconds: float = 0.0
    peak_megabytes: float = 0.0

    def record(self, cost: float, input: Any = None) -> None:
        self.seconds.append(time.perf_counter() - self.began)
        self.costs.append(cost)
        self.inputs.append(input)

    @property
    def is_overdue(self) -> bool:
        return self.seconds[-1] > self.limit


def library(problem: Problem, iterations: int, limit: float = math.inf) -> Run:
    run = Run(limit)
    result = cf.design(
        problem.model,
        problem.parameters,
        problem.experiment,
        criterion=problem.criterion,
        information_weight=problem.information_weight,
        running_cost=problem.running_cost,
        input_bounds=problem.input_bounds,
        max_iterations=iterations,
        callback=lambda step: run.record(step.cost),
    )
    run.costs[-1], run.inputs[-1] = result.cost, result.experiment.input
    return run
