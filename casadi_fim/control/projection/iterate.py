"""An iterate: the motions of all experiments in all scenarios, and what they cost."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from casadi_fim.control.problem.extension import Smoothed
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.values.arrays import Array


class Smoothing(NamedTuple):
    """A maximum is smoothed over about `scale` / `sharpness`; the Gram cost's own scale is its value."""

    sharpness: float = 8.0
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Iterate:
    """`motions[run][scenario]`, integrated at `tolerance`."""

    problem: Problem
    motions: list[list[Motion]]
    tolerance: float
    smoothing: Smoothing

    def __reduce__(self) -> tuple:
        """A motion's run holds symbols, which do not pickle, so it is found again in the problem."""
        parts = [[[getattr(m, field.name) for field in fields(m)[1:]] for m in motions] for motions in self.motions]
        return _unpickled, (self.problem, parts, self.tolerance, self.smoothing)

    @functools.cached_property
    def plans(self) -> list[Plan]:
        return [motions[0].plan for motions in self.motions]

    @functools.cached_property
    def grams(self) -> list[Array]:
        return [sum(motion.gram for motion in motions) for motions in zip(*self.motions, strict=True)]  # type: ignore[misc]

    @functools.cached_property
    def criteria(self) -> list[Smoothed] | None:
        """The Gram cost in each scenario; None if it is infinite in one."""
        if (gram_cost := self.problem.gram_cost) is None:
            return []
        pairs = zip(self.problem.scenarios, self.grams, strict=True)
        found = [gram_cost(parameters, gram, self.smoothing.sharpness) for parameters, gram in pairs]
        return None if any(value is None for value in found) else found  # type: ignore[return-value]

    @functools.cached_property
    def cost(self) -> Smoothed:
        """What is minimised, with its gradient in the scenarios' costs."""
        own = np.array([sum(motion.cost for motion in motions) for motions in zip(*self.motions, strict=True)])
        criteria = [] if self.problem.target else self.criteria
        if criteria is None:
            return Smoothed(np.inf, np.inf, own)
        return _over_scenarios(own, criteria, self.problem.worst_case, self.smoothing.scale / self.smoothing.sharpness)

    @functools.cached_property
    def criterion(self) -> Smoothed:
        """The Gram cost alone, likewise."""
        zeros = np.zeros(len(self.problem.scenarios))
        if self.criteria is None:
            return Smoothed(np.inf, np.inf, zeros)
        width = (self.problem.target.bound if self.problem.target else self.smoothing.scale) / self.smoothing.sharpness
        return _over_scenarios(zeros, self.criteria, self.problem.worst_case, width)

    def redrawn(self, plans: Sequence[Plan]) -> "Iterate":
        """For the same plans on other meshes."""
        motions = [
            old if plan is old[0].plan else [motion.redrawn(plan) for motion in old]
            for old, plan in zip(self.motions, plans, strict=True)
        ]
        return replace(self, motions=motions)


def _unpickled(problem: Problem, parts: list[list[list]], tolerance: float, smoothing: Smoothing) -> Iterate:
    motions = [[Motion(run, *values) for values in own] for run, own in zip(problem.runs, parts, strict=True)]
    return Iterate(problem, motions, tolerance, smoothing)


def _over_scenarios(own: Array, criteria: list[Smoothed], is_worst_case: bool, width: float) -> Smoothed:
    exact, smooth, gaps = own, own, np.zeros(len(own))
    if criteria:
        parts = np.array([(value.exact, value.smooth, value.gap) for value in criteria]).T
        exact, smooth, gaps = own + parts[0], own + parts[1], parts[2]
    if not is_worst_case or len(own) == 1:
        shares = np.full(len(own), 1 / len(own))
        return Smoothed(float(shares @ exact), float(shares @ smooth), shares, float(shares @ gaps))
    top = smooth.max()
    powers = np.exp((smooth - top) / width)
    shares = powers / powers.sum()
    return Smoothed(
        float(exact.max()), float(top + width * np.log(powers.sum())), shares, float(shares @ (gaps + top - smooth))
    )
