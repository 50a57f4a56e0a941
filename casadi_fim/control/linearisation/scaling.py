"""How large things are at an iterate, so that no step of the descent depends on units.

These scales shape the search. The tolerance refers only to `cost_scale`, which the rollouts themselves give.
"""

import functools
import operator

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.cells.survey import extremes, magnitudes
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes
from casadi_fim.numerics.values.copies import shallow_copy


def cost_scale(iterate: Iterate, input_sizes: list[Array]) -> float:
    """What the tolerance is a share of: the cost's magnitude, or less if most of the cost is a constant.

    With s the peaks of (x, q, v), the most that depends on the decision is the criterion plus, over the other costs,
    the integral of |gradient| . s + |curvature| . s^2 / 2. Where the cost is zero or nearly so, the scale is a share
    of its terms' magnitudes, or else a tiny share of that same sum with the ranges for s.
    """
    criterion = iterate.criterion.smooth if iterate.criteria and not iterate.problem.target else 0.0
    magnitude = variable = least = 0.0
    for rollouts, sizes in zip(iterate.rollouts, input_sizes, strict=True):
        for rollout in rollouts * rollouts[0].run.equations.has_cost:
            own, at_peaks, at_ranges = (figure / len(rollouts) for figure in _cost_figures(rollout, sizes))
            magnitude, variable, least = magnitude + own, variable + at_peaks, least + at_ranges
    cost = abs(iterate.cost.smooth)
    scale = min(max(cost, tuning.CANCELLATION * (magnitude + criterion)), variable + criterion)
    return float(max(scale, tuning.ZERO_COST_SHARE * least, tuning.ROUNDING_SHARE * cost)) or 1.0


def _cost_figures(rollout: Rollout, input_sizes: Array) -> tuple[float, float, float]:
    """The costs' magnitude, and how far they may change within the peaks and within the ranges."""
    equations, weights, (highs, lows) = rollout.run.equations, rollout.decision.mesh.weights, rollout.survey[:2]
    columns, slopes = equations.columns, _mean_derivatives(rollout)
    states = [
        (max(high, -low), high - low) for high, low in zip(highs[columns.states], lows[columns.states], strict=True)
    ]
    sizes = [(peak, max(span, tuning.MIN_RANGE * peak)) for peak, span in states]
    sizes += [(abs(rollout.constants[place]),) * 2 for place in equations.varied]
    for high, low, size in zip(highs[columns.inputs], lows[columns.inputs], input_sizes.tolist(), strict=True):
        sizes.append((max(high, -low), max(high - low, tuning.MIN_RANGE * size)))
    at_peaks = at_ranges = 0.0
    for (peak, span), slope, curvature in zip(sizes, slopes, slopes[len(sizes) :], strict=False):
        at_peaks += peak * (slope + peak * curvature / 2)
        at_ranges += span * (slope + span * curvature / 2)
    integrands, hinges = rollout.values, rollout.hinge_cost
    if hinges:
        integrands = integrands + np.maximum(integrands[:, columns.hinges], 0.0).sum(axis=1, keepdims=True)
    return magnitudes(integrands, weights)[equations.states] + abs(rollout.final_cost), at_peaks + hinges, at_ranges


def _mean_derivatives(rollout: Rollout) -> list[float]:
    """The magnitudes of `Equations.cost_derivatives`: the running cost's integrated, and the others added."""
    (_, final, instants), total = rollout.cost_derivatives, rollout.running_derivatives
    for others in [final] * rollout.run.equations.has_final_cost + ([] if instants is None else [instants]):
        total = [a + b for a, b in zip(total, finite_magnitudes(others).tolist(), strict=True)]
    return total


def finite_magnitudes(values: Array) -> Array:
    """Zero for a derivative that does not exist, as that of a root at zero."""
    sizes = np.abs(values)
    return sizes if sizes.sum() < np.inf else np.where(sizes < np.inf, sizes, 0.0)


def input_curvatures(rollout: Rollout) -> Array:
    """The magnitude of the running cost's in each input, on average."""
    totals = rollout.running_derivatives
    return np.array(totals[len(totals) - rollout.decision.input.channels :]) / rollout.run.duration


def first_input_sizes(problem: Problem, rollout: Rollout) -> Array:
    """A typical change in each input. Their ratios come from the cost or the bounds, so that units do not matter."""
    peaks, ranges = rollout.decision.input.peaks(), problem.inputs.half_ranges
    if not len(peaks):
        return peaks
    is_boxed = np.isfinite(ranges)
    sizes = np.where(is_boxed, ranges, np.where(peaks > 0, peaks, peaks.max() or 1.0))
    if len(sizes) > 1 and (roots := np.sqrt(input_curvatures(rollout))).all():
        known = is_boxed if is_boxed.any() else peaks >= 0
        sizes = np.minimum((sizes * roots)[known].max() / roots, ranges)
    return sizes * min(max((peaks / sizes).max(), tuning.MIN_RANGE), 1.0) if peaks.any() else sizes


def grown_input_sizes(problem: Problem, first: Array, last: Array, decision: Decision) -> Array:
    """They follow the input's peaks, but shrink slowly, and none falls far behind the others."""
    if not len(first):
        return first
    (highs, lows), firsts = extremes(decision.coefficients), first.tolist()
    peaks = [
        max(high, -low, tuning.MAX_SHRINKAGE * size) for high, low, size in zip(highs, lows, last.tolist(), strict=True)
    ]
    least = max(tuning.MIN_SIZE_RATIO * max(map(operator.truediv, peaks, firsts)), 1 / tuning.RUNAWAY)
    parts = zip(peaks, firsts, problem.inputs.half_ranges.tolist(), strict=True)
    return np.array([min(max(peak, least * size), most) for peak, size, most in parts])


def unknown_sizes(run: Run, decision: Decision, input_sizes: Array) -> Array:
    parts = [input_sizes[None].repeat(len(decision.coefficients), axis=0)]
    if len(static := decision.static):
        parts.insert(0, np.array([*map(_static_size, static.tolist(), *run.choices.scales)]))
    if len(times := decision.times):
        # What follows the start or a dose changes on the scale of the time since then.
        since = times - run.corners[np.maximum(run.corners.searchsorted(times) - 1, 0)]
        parts.append(np.maximum(since, tuning.MIN_RANGE * run.duration))
    return np.concatenate(parts, axis=None)


def _static_size(value: float, half_range: float, known: float) -> float:
    return min(half_range, max(abs(value), known * (tuning.MIN_STATIC_SIZE if value else 1.0))) or 1.0


def _within_linear_range(rollout: Rollout, sizes: Array) -> Array:
    """An input that enters the dynamics through a sine or an exponential has a size of its own, whatever its value."""
    if (derivatives := rollout.run.equations.input_derivatives) is None:
        return sizes
    first, second = (
        finite_magnitudes(part).max(axis=0).reshape(len(sizes), -1) for part in rollout.at_nodes(derivatives)
    )
    ranges = np.where(second > 0, first / nonzero_sizes(second), 0.0).max(axis=1, initial=0.0)
    return np.where(ranges > 0, ranges.clip(tuning.MIN_SIZE_RATIO * sizes, sizes), sizes)


class Scaling:
    """`sizes` are those of the unknowns, and `metric` gives a change's mean square in those units.

    When the unknowns move by their sizes, the cost changes by about `cost_range`, each group of rows by its `reach`,
    and x by at most `state_sizes[run][scenario]`. `stage_metric` is `metric` with the like for x, if it is followed.
    """

    def __init__(self, linearisation: Linearisation, input_sizes: list[Array], has_cost: bool = True) -> None:
        iterate, slots = linearisation.iterate, linearisation.discretisation.slots
        pairs = zip(iterate.rollouts, input_sizes, strict=True)
        self.input_sizes = [_within_linear_range(rollouts[0], sizes) for rollouts, sizes in pairs]
        self._take_mesh(linearisation)
        self.reach = np.empty(0)
        self.state_sizes: list[list[Array]] = []
        if slots.followed or iterate.problem.groups.count:
            self._probe(linearisation)
        self.cost = self.cost_scale = self.cost_range = 1.0
        if has_cost:
            self.cost, self.cost_scale = iterate.cost.smooth, cost_scale(iterate, self.input_sizes)
            self.cost_range = self.cost_scale + self._cost_change(linearisation)

    def on_mesh(self, linearisation: Linearisation) -> "Scaling":
        """For the same iterate on other meshes, with the same states followed."""
        other = shallow_copy(self)
        vars(other).pop("stage_metric", None)
        other._take_mesh(linearisation)
        return other

    def _take_mesh(self, linearisation: Linearisation) -> None:
        self._discretisation, sizes, shares = linearisation.discretisation, [], []
        problem = self._discretisation.problem
        for run, decision, own in zip(problem.runs, linearisation.iterate.decisions, self.input_sizes, strict=True):
            sizes.append(unknown_sizes(run, decision, own))
            masses, times = (decision.mesh.basis.masses / run.duration).repeat(len(own)), len(decision.times)
            shares += [[1.0] * len(decision.static), masses, [1 / max(times, 1)] * times]
        self.sizes = np.concatenate(sizes)
        self.metric = np.concatenate(shares) / self.sizes**2

    def _probe(self, linearisation: Linearisation) -> None:
        """With a steady change of the unknowns, a slow swing, and one that speeds up."""
        discretisation, count = self._discretisation, len(self.sizes)
        changes = np.zeros((len(discretisation.visible), 3))
        changes[:count] = _probes(count) * self.sizes[:, None]
        vectors = linearisation.expanded(changes).transpose(2, 0, 1).copy()
        if discretisation.problem.groups.count:
            felt = vectors
            if discretisation.is_cut and any(run.timetable for run in discretisation.problem.runs):
                # A waypoint just after a feedback time is moved from the interval before.
                stages, places = np.divmod(discretisation.visible[count:], vectors.shape[2])
                changes[count:] = (
                    (linearisation.qp.transitions[stages - 1, places] * vectors[:, stages - 1]).sum(axis=2).T
                )
                felt = linearisation.expanded(changes).transpose(2, 0, 1).copy()
            self.reach = discretisation.greatest(np.abs([*map(linearisation.qp.rows, felt)]).max(axis=0))
            groups, gauges = discretisation.problem.groups, linearisation.iterate.smoothing.gauges
            for k, height in discretisation.problem.formulation.ramps.items():  # Its steepness is the solver's own.
                own = self.reach[k : groups.each * len(discretisation.meshes) : groups.each]
                own[:] = np.minimum(own, gauges[height] or 1.0 if gauges else 1.0)
        if len(discretisation.slots.followed) >= (states := discretisation.problem.states) > 0:
            for frame, rollouts in zip(discretisation.frames, linearisation.iterate.rollouts, strict=True):
                moved = np.abs(vectors[:, frame.cells]).max(axis=(0, 1))
                pairs = zip(rollouts, discretisation.slots.states, strict=True)
                self.state_sizes.append(
                    [np.maximum(np.subtract(*each.survey[:2])[:states], moved[own][:states]) for each, own in pairs]
                )

    def _cost_change(self, linearisation: Linearisation) -> float:
        """A criterion is far from linear over such a change, and is its own measure."""
        iterate, change = linearisation.iterate, 0.0
        for rollouts, sizes in zip(iterate.rollouts, self.input_sizes, strict=True):
            if rollouts[0].run.equations.has_cost:
                change += rollouts[0].run.duration * float(input_curvatures(rollouts[0]) @ sizes**2) / 2
        if not iterate.criteria or iterate.problem.target:
            change += float(np.abs(linearisation.condensed(linearisation.gradient)[: len(self.sizes)]) @ self.sizes)
        return change

    @functools.cached_property
    def stage_metric(self) -> Array:
        discretisation = self._discretisation
        metric = discretisation.scattered(self.metric)
        for frame, mesh, own in zip(discretisation.frames, discretisation.meshes, self.state_sizes, strict=False):
            shares = mesh.widths[:, None] / (mesh.cells[-1] * len(own))
            for places, sizes in zip(discretisation.slots.states, own, strict=True):
                weights = [1 / (size * size * len(sizes)) if size > 1e-100 else 0.0 for size in sizes.tolist()]
                metric[frame.cells, places.start : places.start + len(sizes)] = shares * weights
        return metric

    def node_sizes(self, index: int, scenario: int) -> Array:
        """Of (x, q, v)."""
        varied = self.sizes[self._discretisation.unknowns[index]][: self._discretisation.slots.varied]
        states = self.state_sizes[index][scenario] if self.state_sizes else np.empty(0)
        return np.concatenate([np.where(states > 1e-100, states, 1.0), varied, self.input_sizes[index]])


@functools.lru_cache(maxsize=16)
def _probes(count: int) -> Array:
    places = np.arange(count)
    return np.cos(np.array([0 * places, 3 * np.pi * places / count, places**2]).T)
