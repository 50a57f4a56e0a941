"""How large things are at an iterate, so that no rule of the descent depends on units or on a constant in the cost."""

import functools

import numpy as np

from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.survey import Survey, positive
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan, Run
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# A change in the cost counts for at least these fractions of what a change by the plan's own values, or by its
# sizes, would do. That gives a tolerance its meaning where the cost is the same at all times, or the optimum is zero.
_OWN_SHARE, _SPAN_SHARE = 1e-4, 1e-9
# Nor for less than this of the whole cost, constant and all: the default tolerance of it is then fifty roundings.
_ROUNDING_SHARE = 1e-8


def first_input_sizes(problem: Problem, motion: Motion) -> Array:
    """A typical change in each input. Their ratios come from the cost or the bounds, so that units do not matter."""
    low, high = problem.inputs.bounds[:, problem.inputs.chosen]
    peaks, ranges = motion.plan.input.peaks(), (high - low) / 2
    if not len(peaks):
        return peaks
    is_boxed = np.isfinite(ranges)
    sizes = np.where(is_boxed, ranges, np.where(peaks > 0, peaks, peaks.max() or 1.0))
    if len(sizes) > 1 and (curvatures := positive(motion.values.curvatures[:, -len(sizes) :]).mean(axis=0)).all():
        known = is_boxed if is_boxed.any() else peaks >= 0
        sizes = np.minimum((sizes * np.sqrt(curvatures))[known].max() / np.sqrt(curvatures), ranges)
    return sizes * np.clip((peaks / sizes).max(), 1e-3, 1.0) if peaks.any() else sizes


def unknown_sizes(run: Run, plan: Plan, input_sizes: Array) -> Array:
    ranges = (run.choices.high - run.choices.low) / 2
    known = np.where(np.isfinite(ranges), ranges, np.abs(run.choices.start))
    numbers = np.minimum(
        ranges, np.maximum(np.abs(plan.numbers), np.where(plan.numbers, 1e-2, 1.0) * nonzero_sizes(known))
    )
    # What follows the start or a dose changes on the scale of the time since then.
    since = plan.times - run.corners[(run.corners.searchsorted(plan.times) - 1).clip(0)]
    times = np.maximum(since, 1e-3 * run.duration)
    return np.concatenate([nonzero_sizes(numbers), np.tile(input_sizes, len(plan.coefficients)), times])


def grown_input_sizes(problem: Problem, first: Array, last: Array, plan: Plan) -> Array:
    """They follow the input's peaks, but shrink slowly, and none falls far behind the others."""
    if not len(first):
        return first
    low, high = problem.inputs.bounds[:, problem.inputs.chosen]
    peaks = np.maximum(np.abs(plan.coefficients).max(axis=0), 0.1 * last)
    return np.minimum(np.maximum(peaks, first * max(0.03 * (peaks / first).max(), 1e-14)), (high - low) / 2)


def within_linear_range(motion: Motion, sizes: Array) -> Array:
    """An input that enters the dynamics through a sine or an exponential has a size of its own, whatever its value."""
    if (bends := motion.run.equations.bends) is None:
        return sizes
    first, second = (positive(np.abs(part)).max(axis=0).reshape(len(sizes), -1) for part in bends(*motion.nodes))
    ranges = np.where(second > 0, first / nonzero_sizes(second), 0.0).max(axis=1, initial=0.0)
    return np.where(ranges > 0, ranges.clip(0.03 * sizes, sizes), sizes)


class Scales:
    """`sizes` are those of the unknowns, in the chain's order.

    `span` is about how much the cost changes when they all move by their sizes. `unit` is the part of the cost that
    depends on the plan: the criterion, and how far the running and final costs vary along the motion.
    """

    def __init__(self, local: Local, input_sizes: list[Array], last: "Scales | None" = None) -> None:
        """The `last` one's survey serves again, unless the iterate has changed much since it was taken."""
        iterate = local.iterate
        self._local, self.input_sizes = local, input_sizes
        parts = zip(iterate.problem.runs, iterate.plans, input_sizes, strict=True)
        self.sizes = np.concatenate([unknown_sizes(*part) for part in parts])
        is_fresh = last is not None and last._survey.fits(local, input_sizes, last.unit)
        self._survey: Survey = last._survey if last and is_fresh else Survey(local, input_sizes, self.sizes)

    @property
    def reach(self) -> Array:
        """How far a change of the unknowns' sizes moves each group of rows."""
        return self._survey.reach

    @functools.cached_property
    def span(self) -> float:
        return self._span_and_unit[0]

    @functools.cached_property
    def unit(self) -> float:
        return self._span_and_unit[1]

    @functools.cached_property
    def _span_and_unit(self) -> tuple[float, float]:
        local, iterate = self._local, self._local.iterate
        slopes = np.abs(local.terms.ravel()[local.chain.unknowns])
        criterion = iterate.criterion.smooth if iterate.criteria and not iterate.problem.target else 0.0
        variation, own, span = self._survey.cost_figures
        numbers = np.concatenate([np.arange(len(plan.unknowns)) < len(plan.numbers) for plan in iterate.plans])
        weighed = slopes * np.abs(local.position[: len(slopes)])
        variation += criterion + weighed[numbers].sum()
        span = float(variation + span + (0.0 if criterion else slopes @ self.sizes)) or 1.0
        least = max(_SPAN_SHARE * span, _ROUNDING_SHARE * abs(iterate.cost.smooth))
        return span, float(max(variation, _OWN_SHARE * (own + weighed.sum()), least))

    @functools.cached_property
    def metric(self) -> Array:
        """On the unknowns: the mean square of a change in the input, over its size squared, and likewise the others."""
        parts = []
        for plan in self._local.iterate.plans:
            masses = np.repeat(plan.mesh.basis.masses / plan.mesh.cells[-1], plan.coefficients.shape[1])
            parts += [np.ones(len(plan.numbers)), masses, np.full(len(plan.times), 1 / max(len(plan.times), 1))]
        return np.concatenate(parts) / self.sizes**2

    def node_sizes(self, index: int, scenario: int) -> Array:
        """Of (x, q, v)."""
        varied = self._local.by_run(self.sizes)[index][: self._local.slots.varied]
        states = self._survey.state_sizes[index][scenario]
        return np.concatenate([np.where(states > 1e-100, states, 1.0), varied, self.input_sizes[index]])

    @functools.cached_property
    def stage_metric(self) -> Array:
        """`metric` in the stage vectors, with the like for x if all of it is followed."""
        local, slots = self._local, self._local.slots
        metric = np.zeros(local.terms.shape)
        for index, plan in enumerate(local.iterate.plans * (slots.tracked >= local.iterate.problem.states > 0)):
            shares = plan.mesh.widths[:, None] / (plan.mesh.cells[-1] * slots.scenarios)
            for scenario, sizes in enumerate(self._survey.state_sizes[index]):
                weights = (sizes > 1e-100) / np.maximum(sizes, 1e-100) ** 2 / len(sizes)
                metric[local.cells(index), slots.states(scenario)][:, : len(sizes)] = shares * weights
        metric.ravel()[local.chain.unknowns] = self.metric
        return metric
