"""Sharing out like experiments between the decisions that they have settled on, which no small step can change."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.values.arrays import Array

_MIN_GAIN = 1e-4
_SAME_GRAM = 1e-2


def replicated(iterate: Iterate) -> list[list[Decision]]:
    """One list of decisions in which some experiments repeat others, or none if no such exchange pays."""
    if iterate.problem.gram_cost is None or len(iterate.rollouts) < 2:
        return []
    groups: dict[tuple, list[int]] = {}
    probes: dict[bytes, Array] = {}  # Runs with the same ranges are compared at the same numbers.
    for index, (run, decision) in enumerate(zip(iterate.problem.runs, iterate.decisions, strict=True)):
        static = probes.setdefault(np.r_[run.choices.low, run.choices.high].tobytes(), decision.static)
        groups.setdefault(_likeness(run, iterate.problem.parameters, static), []).append(index)
    best = iterate
    while True:
        pairs = [pair for group in groups.values() for pair in permutations(_distinct(best, group), 2)]
        found = min((_repeating(best, *pair) for pair in pairs), key=_score, default=best)
        if not _score(found) < _score(best) - _MIN_GAIN * found.criterion.smooth:
            break
        best = found
    # A mesh caches what belongs to its run.
    return [] if best is iterate else [[replace(decision, mesh=replace(decision.mesh)) for decision in best.decisions]]


def _likeness(run: Run, parameters: Array, static: Array) -> tuple:
    """Equal for runs that may take each other's decisions, with the same result."""
    choices, mark = run.choices, run.free_times
    times = [mark.low, mark.high, mark.spacing] if mark else [run.setup.sample_times]
    parts = [choices.low, choices.high, run.constants(parameters, static), run.corners, run.hold, *times]
    beginning = run.begin(parameters, static)
    parts += [beginning.state, beginning.doses, *(curve.coefficients for curve in run.known)]
    return tuple(None if part is None else np.asarray(part).tobytes() for part in parts)


def _distinct(iterate: Iterate, group: list[int]) -> list[int]:
    """One run for each decision, as far as what they teach can tell."""
    roots = np.sqrt(iterate.grams[0].diagonal())
    allowed = _SAME_GRAM * np.outer(roots, roots) / len(iterate.rollouts)
    grams, kept = [rollouts[0].gram for rollouts in iterate.rollouts], list[int]()
    for index in group:
        if all((np.abs(grams[index] - grams[other]) > allowed).any() for other in kept):
            kept.append(index)
    return kept


def _repeating(iterate: Iterate, dropped: int, repeated: int) -> Iterate:
    rollouts = list(iterate.rollouts)
    rollouts[dropped] = rollouts[repeated]
    return replace(iterate, rollouts=rollouts)


def _score(iterate: Iterate) -> float:
    return (iterate.criterion if iterate.problem.target else iterate.cost).smooth
