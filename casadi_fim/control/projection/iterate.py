"""An iterate: the rollouts of all experiments in all scenarios, and what they cost."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.problem.extension import Smoothed
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.terms.jumps import NO_LIMIT
from casadi_fim.numerics.values.arrays import Array

_WHOLE = np.ones(1)
_NOTHING = Smoothed(0.0, 0.0, _WHOLE)


class Smoothing(NamedTuple):
    """A maximum is smoothed over about `scale` / `sharpness`; the Gram cost's own scale is its value.

    A softened corner's width is `softness` times the peak of its level, which is among the `gauges`.
    """

    sharpness: float = 8.0
    scale: float = 1.0
    softness: float = tuning.FIRST_SOFTNESS
    gauges: tuple[float, ...] = ()

    def wider(self) -> "Smoothing":
        """Two narrowings back."""
        return self._replace(softness=min(self.softness * tuning.SHARPENING**2, tuning.FIRST_SOFTNESS))


@dataclass(frozen=True, eq=False)
class Iterate:
    """`rollouts[run][scenario]`, integrated at `tolerance`."""

    problem: Problem
    rollouts: list[list[Rollout]]
    tolerance: float
    smoothing: Smoothing

    def __reduce__(self) -> tuple:
        """A rollout's run holds symbols, which do not pickle, so it is found again in the problem."""
        parts = [[[getattr(m, field.name) for field in fields(m)[1:]] for m in rollouts] for rollouts in self.rollouts]
        return (
            _unpickled,
            (self.problem, parts, self.tolerance, self.smoothing),
            {name: value for name, value in vars(self).items() if name == "grams"},
        )

    @functools.cached_property
    def decisions(self) -> list[Decision]:
        return [rollouts[0].decision for rollouts in self.rollouts]

    @functools.cached_property
    def grams(self) -> list[Array]:
        return [sum(rollout.gram for rollout in rollouts) for rollouts in zip(*self.rollouts, strict=True)]  # type: ignore[misc]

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
        if self.problem.gram_cost is None and len(self.problem.scenarios) == 1:
            cost = sum([rollouts[0].cost for rollouts in self.rollouts])
            return Smoothed(cost, cost, _WHOLE)
        return self._with_criteria([[rollout.cost for rollout in rollouts] for rollouts in self.rollouts])

    @functools.cached_property
    def written_cost(self) -> float:
        """The user's. Where that has kinks, `cost` is only a close bound on it."""
        if not self.problem.formulation.is_kinked:
            return self.cost.exact
        return self._with_criteria(
            [[rollout.written_cost() for rollout in rollouts] for rollouts in self.rollouts]
        ).exact

    @functools.cached_property
    def hinge_cost(self) -> float:
        """The part of `cost` that the QP has as rows."""
        if not self.problem.groups.has_hinges:
            return 0.0
        return sum(rollout.hinge_cost for rollouts in self.rollouts for rollout in rollouts) / len(self.rollouts[0])

    def _with_criteria(self, costs: list[list[float]]) -> Smoothed:
        own, criteria = np.array([*map(sum, zip(*costs, strict=True))]), [] if self.problem.target else self.criteria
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

    def gauged_smoothing(self) -> Smoothing:
        """Its own, with any gauge that this iterate has outgrown."""
        if not len(self.problem.formulation.narrows):
            return self.smoothing
        values = np.abs(np.concatenate([each.written[2] for rollouts in self.rollouts for each in rollouts]))
        peaks, old = np.where(values < -NO_LIMIT, values, 0.0).max(axis=0), np.array(self.smoothing.gauges or 0.0)
        return self.smoothing._replace(gauges=tuple(np.where(peaks > np.e * old, peaks, old).tolist()))

    def with_smoothing(self, smoothing: Smoothing) -> "Iterate":
        """The integral of a softened running cost stays as it was, until the iterate is projected again."""
        data = self.problem.formulation.data(smoothing.gauges, smoothing.softness)
        rollouts = [
            [
                replace(each, constants=each.run.constants(parameters, each.decision.static, data))
                for each, parameters in zip(own, self.problem.scenarios, strict=True)
            ]
            for own in self.rollouts
        ]
        return Iterate(self.problem, rollouts, self.tolerance, smoothing)

    def on_mesh(self, decisions: Sequence[Decision]) -> "Iterate":
        """For the same decisions on other meshes."""
        rollouts = [
            old if decision is old[0].decision else [rollout.on_mesh(decision) for rollout in old]
            for old, decision in zip(self.rollouts, decisions, strict=True)
        ]
        return Iterate(self.problem, rollouts, self.tolerance, self.smoothing)


def _unpickled(problem: Problem, parts: list[list[list]], tolerance: float, smoothing: Smoothing) -> Iterate:
    rollouts = [[Rollout(run, *values) for values in own] for run, own in zip(problem.runs, parts, strict=True)]
    return Iterate(problem, rollouts, tolerance, smoothing)


def _over_scenarios(own: Array, criteria: list[Smoothed], is_worst_case: bool, width: float) -> Smoothed:
    if len(own) == 1:
        cost, (value,) = own.item(), criteria or [_NOTHING]
        return Smoothed(cost + value.exact, cost + value.smooth, _WHOLE, value.gap)
    exact, smooth, gaps = own, own, np.zeros(len(own))
    if criteria:
        parts = np.array([(value.exact, value.smooth, value.gap) for value in criteria]).T
        exact, smooth, gaps = own + parts[0], own + parts[1], parts[2]
    if not is_worst_case:
        shares = np.full(len(own), 1 / len(own))
        return Smoothed(float(shares @ exact), float(shares @ smooth), shares, float(shares @ gaps))
    top = smooth.max()
    powers = np.exp((smooth - top) / width)
    shares = powers / powers.sum()
    return Smoothed(
        float(exact.max()), float(top + width * np.log(powers.sum())), shares, float(shares @ (gaps + top - smooth))
    )
