"""Moving free sample times between the basins of their many local optima, by exchange along a frozen motion."""

from dataclasses import replace

import numpy as np

from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.numerics.values.arrays import Array, Indices

_CANDIDATES, _SCANNED = 160, 20_000
_SCORES = 3000  # Random starts of the exchange go on until about this many choices of one sample have been scored.
_MAX_STARTS, _MAX_SWEEPS = 6, 8


def exchanged(iterate: Iterate, generator: np.random.Generator) -> list[list[Decision]]:
    """Plans with other sample times, the most promising first: the best of Fedorov's exchange from several starts.

    Under noise that is correlated in time, what a sample adds is only estimated, so the descent has the last word.
    """
    pools = {index: _Pool(iterate, index) for index, run in enumerate(iterate.problem.runs) if run.free_times}
    if not pools:
        return []
    fixed = np.array(iterate.grams) - sum(pool.total(pool.present) for pool in pools.values())
    count = sum(len(pool.present) for pool in pools.values())
    present = {index: pool.present for index, pool in pools.items()}
    starts = [present] + [
        {i: pool.random(generator) for i, pool in pools.items()}
        for _ in range(min(_MAX_STARTS, _SCORES // 100 // count))
    ]
    found = sorted((_improved(iterate, pools, fixed, dict(start)) for start in starts), key=lambda pair: pair[0])
    proposals: list[list[Decision]] = []
    costs = [_cost(iterate, (fixed + sum(pool.total(pool.present) for pool in pools.values()))[None])[0]]
    for cost, chosen in found:
        # The candidates' own spacing may lose a per cent, which a descent wins back.
        if cost < 1.02 * costs[0] and all(abs(cost / other - 1) > 1e-4 for other in costs):
            costs.append(cost)
            times = {index: np.sort(pools[index].times[own]) for index, own in chosen.items()}
            if any(
                np.abs(pools[i].ranks(own) - pools[i].ranks(iterate.decisions[i].times)).max() > 2
                for i, own in times.items()
            ) or cost < costs[0] * (1 - 1e-4):
                proposals.append(
                    [
                        replace(decision, times=times.get(index, decision.times))
                        for index, decision in enumerate(iterate.decisions)
                    ]
                )
    return proposals


def _peaks(rollout: Rollout) -> Array:
    """Where each parameter shows most. An output's own pulse in time leaves no trace in the integration's steps."""
    if not rollout.run.setup.model.output.jac_sparsity(0, 0).nnz():
        return np.empty(0)
    times = np.linspace(0, rollout.run.duration, _SCANNED)
    return times[np.nan_to_num(rollout.terms_at(times).rows ** 2).sum(axis=1).argmax(axis=0)]


class _Pool:
    """One run's candidate times, with what a sample at each adds: `grams` is (times, scenarios, columns, columns)."""

    def __init__(self, iterate: Iterate, index: int) -> None:
        rollouts = iterate.rollouts[index]
        run, decision, mark = rollouts[0].run, rollouts[0].decision, rollouts[0].run.free_times
        assert mark is not None
        time_scale, steps = run.choices.time_scale_of(decision.static), rollouts[0].curve.breaks
        is_pinned = mark.low == mark.high
        self._spacing = mark.spacing / time_scale * (1 - 1e-6)
        self._low, self._high = (
            np.where(is_pinned, decision.times, (side / time_scale).clip(0, run.duration))
            for side in (mark.low, mark.high)
        )
        # CVODES's steps are close where the motion is quick.
        quick = np.interp(np.linspace(0, len(steps) - 1, _CANDIDATES // 2), np.arange(len(steps)), steps)
        self._grid = np.union1d(quick, np.append(np.linspace(0, run.duration, _CANDIDATES // 2), _peaks(rollouts[0])))
        edges = run.corners if run.hold is None else np.union1d(run.corners, run.hold)
        beside = decision.times[:, None] + mark.spacing / time_scale * np.array([-2, -1, 0, 1, 2])
        others = [beside, edges[:_CANDIDATES], edges[:_CANDIDATES] + 1e-7 * run.duration, self._low, self._high]
        self.times = np.unique(np.concatenate([self._grid, *others], axis=None).clip(0, run.duration))
        self.present = self.times.searchsorted(decision.times)
        self.movable = np.flatnonzero(~is_pinned)
        before = np.nextafter(self.times, -np.inf)  # A sample at a dose comes before it.
        terms = [rollout.terms_at(self.times, rollout.curve.at(before)) for rollout in rollouts]
        grams = np.stack([t.rows.transpose(0, 2, 1) @ t.rows * t.weights[:, None, None] for t in terms], axis=1)
        self.grams = np.where(np.isfinite(grams), grams, 0.0)

    def ranks(self, times: Array) -> Indices:
        return self._grid.searchsorted(times)

    def total(self, chosen: Indices) -> Array:
        return self.grams[chosen].sum(axis=0)

    def open_to(self, sample: int | np.integer, chosen: Indices) -> Indices:
        is_open = (self.times >= self._low[sample]) & (self.times <= self._high[sample])
        if self._spacing and len(chosen) > 1:
            is_open &= (np.abs(self.times[:, None] - self.times[np.delete(chosen, sample)]) >= self._spacing).all(
                axis=1
            )
        is_open[chosen[sample]] = True
        return np.flatnonzero(is_open)

    def random(self, generator: np.random.Generator) -> Indices:
        chosen = self.present.copy()
        for sample in self.movable:
            chosen[sample] = generator.choice(self.open_to(sample, chosen))
        return chosen


def _improved(
    iterate: Iterate, pools: dict[int, _Pool], fixed: Array, chosen: dict[int, Indices]
) -> tuple[float, dict[int, Indices]]:
    total = fixed + sum(pool.total(chosen[index]) for index, pool in pools.items())
    cost = np.inf
    for _ in range(_MAX_SWEEPS):
        before = cost
        for index, pool in pools.items():
            own = chosen[index] = chosen[index].copy()
            for sample in pool.movable:
                rest, places = total - pool.grams[own[sample]], pool.open_to(sample, own)
                costs = _cost(iterate, rest + pool.grams[places])
                own[sample], cost = places[costs.argmin()], float(costs.min())
                total = rest + pool.grams[own[sample]]
        if cost > before * (1 - 1e-3):
            break
    return cost, chosen


def _cost(iterate: Iterate, grams: Array) -> Array:
    problem = iterate.problem
    assert problem.gram_cost is not None
    costs = [
        problem.gram_cost.of_many(parameters, grams[:, index]) for index, parameters in enumerate(problem.scenarios)
    ]
    return np.max(costs, axis=0) if problem.worst_case else np.mean(costs, axis=0)
