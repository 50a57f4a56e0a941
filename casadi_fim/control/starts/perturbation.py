"""Starts near an iterate, and random ones."""

import contextlib
from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.first_projection import inside, rolled_out
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.scaling import unknown_sizes
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array


def random_shape(decision: Decision, generator: np.random.Generator, least_detail: float = 0.0) -> Array:
    """Coefficients of about unit size, with anything from a few swings to one for every other piece."""
    basis, channels = decision.mesh.basis, decision.coefficients.shape[1]
    fraction = generator.uniform(least_detail, 1.0)
    count = round(3 * (max(basis.size, 3) / 3) ** fraction)
    if count >= basis.size or (basis.stepwise and basis.size <= tuning.MIN_PIECES):
        return generator.normal(size=(basis.size, channels))
    times = np.linspace(0, basis.breaks[-1], count)
    return Curve.linear(times, generator.normal(size=(count, channels))).at(basis.centres)


def perturbed(
    iterate: Iterate,
    sizes: list[Array],
    project: Projector,
    generator: np.random.Generator,
    max_growth: float,
    amplitude: float | None = None,
) -> Iterate | None:
    """With noise on every unknown that leaves the cost finite and, if possible, breaks no path constraint that was met.

    Without an `amplitude`, in units of their sizes, the one that costs least is searched for.
    """
    problem = iterate.problem
    before, noises = Feasibility(iterate), []
    was_met, was_broken = problem.groups.may_be_hard & (before.over_tolerance <= 1), before.over_tolerance > 1
    for run, decision, own in zip(problem.runs, iterate.decisions, sizes, strict=True):
        noise = [
            generator.normal(size=len(decision.static)),
            random_shape(decision, generator, 0.7),
            generator.normal(size=len(decision.times)),
        ]
        spread = np.sqrt(
            decision.mesh.basis.masses @ decision.coefficients**2 / run.duration
        )  # A brief peak is no guide.
        own = np.where(spread > 1e-3 * own, np.minimum(own, 2 * spread), own)
        noises.append(np.concatenate(noise, axis=None) * unknown_sizes(run, decision, own))

    def tried(size: float) -> Iterate | None:
        decisions = []
        for run, decision, noise, own in zip(problem.runs, iterate.decisions, noises, sizes, strict=True):
            box = Box.of(problem.inputs, run, decision)
            moved = decision.with_unknowns((decision.unknowns + size * noise).clip(box.low, box.high))
            decisions.append(inside(problem, run, replace(moved, times=np.sort(moved.times)), own))
        with contextlib.suppress(IntegrationError):
            found = rolled_out(iterate, decisions, sizes, project, max_growth)
            if np.isfinite(found.cost.smooth + found.criterion.smooth):
                return found
        return None

    best = None
    for size in tuning.AMPLITUDES if amplitude is None else (amplitude, amplitude / 10):
        if (best := tried(size)) is not None:
            break
    if best is None:
        return None
    for _ in range(12):
        after = Feasibility(best)
        # Sizes that were only guessed may dwarf the whole problem.
        worsening = (
            (after.violations[was_broken] / before.violations[was_broken]).min(initial=np.inf)
            if was_broken.any()
            else 0.0
        )
        if after.is_kept_feasible[was_met].all() and worsening < 10:
            break
        if (calmer := tried(size := size / max(3, worsening))) is None:
            break
        best = calmer
    is_free = not (problem.constraints or problem.inputs.has_bounds)
    for factor in (1 / 3, 3)[: 1 + is_free] if amplitude is None and problem.runs[0].equations.has_cost else ():
        while (
            other := tried(factor * size)
        ) is not None and other.cost.exact < best.cost.exact - 0.1 * best.criterion.exact:
            best, size = other, factor * size
    return best


def random_decision(
    problem: Problem, run: Run, found: Decision, sizes: Array, generator: np.random.Generator
) -> Decision:
    """Noise as wide as the bounds, or else as the decision `found` from the user's start.

    Local optima tend to share a level, or a pattern at other times. So with equal chance the input's noise is about
    the middle of the bounds, about the mean of what was found, or added lightly to that after a shift in time.
    """
    basis, (low, high) = found.mesh.basis, problem.inputs.bounds[:, problem.inputs.chosen]
    spread, mean, ranges = found.coefficients.std(axis=0), found.coefficients.mean(axis=0), (high - low) / 2
    spread = np.where(spread > 1e-4 * sizes, spread, np.maximum(np.abs(mean), sizes))
    is_boxed, middle = ranges < 30 * spread, mean.copy()
    middle[is_boxed], spread[is_boxed] = low[is_boxed] + ranges[is_boxed], ranges[is_boxed]
    shifted = found.input.at((basis.centres + generator.uniform(-0.35, 0.35) * run.duration) % run.duration)
    centre, least, most = [(middle, 0.5, 1.5), (mean, 0.3, 1.2), (shifted, 0.0, 0.5)][generator.integers(3)]
    coefficients = centre + generator.uniform(least, most) * spread * random_shape(found, generator)
    reach = 3 * unknown_sizes(run, found, sizes)[: len(found.static)]
    static, times = found.static, found.times
    if len(static):
        static = generator.uniform(
            np.maximum(run.choices.low, static - reach), np.minimum(run.choices.high, static + reach)
        )
    if mark := run.free_times:
        time_scale = run.choices.time_scale_of(static)
        times = generator.uniform(
            (mark.low / time_scale).clip(0, run.duration), (mark.high / time_scale).clip(0, run.duration)
        )
        times = np.sort(np.where(mark.low < mark.high, times, found.times))
    return inside(problem, run, Decision(found.mesh, coefficients, static, times), sizes)
