"""Where a descent begins: the user's start drawn on a first mesh, a shaken one, or a random one."""

import contextlib
from dataclasses import replace

import numpy as np

from casadi_fim.control.descent.position import first_pass_tolerance
from casadi_fim.control.descent.refinement import on_meshes
from casadi_fim.control.direction.feedback import projected, regulator_factors
from casadi_fim.control.linearisation.local import Lineariser
from casadi_fim.control.linearisation.rows import Groups
from casadi_fim.control.linearisation.scales import Scales, unknown_sizes
from casadi_fim.control.linearisation.standing import Standing
from casadi_fim.control.problem.basis import Basis
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan, Run
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Rates, rates, with_checkpoints
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array

_LEAST_PIECES, _MOST_FIRST_PIECES = 16, 1000
_LAYER, _MOST_GRADES = 10.0, 8  # Time constants in a piece that call for grading; and the most halvings beyond three.
_FIT_TOLERANCES = (3e-2, 1e-3, 1e-5)  # The first serves, unless it spoils a start that meets the limits.
_AMPLITUDES = (0.3, 0.01, 10.0, 1e-4, 1e3)  # Of a shake, in the order of their likelihood to be right.


def drawn(
    problem: Problem, run: Run, plan: Plan, sizes: Array, own_rates: Rates, tolerance: float = _FIT_TOLERANCES[0]
) -> Plan:
    """The plan's given input on a mesh for motions at these rates, and all of it inside the box."""
    given, duration = plan.input, run.duration
    least = _LEAST_PIECES * (2 if problem.inputs.has_bounds else 1)  # Bounds make for sharp switches.
    pieces = min(max(own_rates.pieces(duration), least), _MOST_FIRST_PIECES)
    even, detail = np.linspace(0, duration, pieces + 1), given.breaks
    if problem.order == 1:
        basis = Basis(np.array([0.0, duration]) if run.hold is None else run.hold, stepwise=True)
        coefficients = basis.fit(given.at, detail) if given.channels else np.empty((basis.size, 0))
    else:
        basis, coefficients = Basis(_own_knots(given, duration, _graded(even, own_rates.passing))).following(
            given.at, detail, tolerance
        )
    # Where steps or knots are far enough apart already, cells between them add nothing.
    is_coarse = np.diff(basis.breaks).max() > 1.5 * duration / pieces
    mesh = Mesh.on(basis, joined(run.corners, even) if is_coarse else run.corners)
    if run.equations.uses_quadrature:
        mesh = replace(mesh, grid=joined(mesh.cells, plan.mesh.grid))
    return inside(problem, run, Plan(mesh, coefficients, plan.numbers, plan.times), sizes)


def _graded(breaks: Array, rate: float) -> Array:
    """A mode that dies out within a small part of a piece leaves a layer at each end, of the state and the costate."""
    count = min(int(np.log(max(rate * breaks[1] / _LAYER, 1.0)) / np.log(2)), _MOST_GRADES)
    widths = breaks[1] * 0.5 ** np.arange(1, count + 4) if count else np.empty(0)
    return np.sort(np.concatenate([breaks, widths, breaks[-1] - widths]))


def _own_knots(given: Curve, duration: float, otherwise: Array) -> Array:
    """An earlier result's input keeps its mesh. `Basis.signal` has added a time in its first and its last piece."""
    if isinstance(given, Signal) and given.interpolation == "cubic" and len(times := given.times) > _LEAST_PIECES:
        halves = np.array([times[0], times[-1], times[1] - times[:3:2].mean(), times[-2] - times[-3::2].mean()])
        if np.allclose(halves, [0, duration, 0, 0], rtol=0, atol=1e-12 * duration):
            return np.concatenate([[0.0], times[2:-2], [duration]])
    return otherwise


def inside(problem: Problem, run: Run, plan: Plan, sizes: Array) -> Plan:
    if run.free_times:  # Its box depends on where the samples are.
        plan = replace(plan, mesh=replace(plan.mesh))
    box = Box.of(problem.inputs, run, plan)
    return box.inside(plan, unknown_sizes(run, plan, sizes)) if len(box.limits) else plan


def redrawn(given: Iterate, sizes: list[Array], project: Projector, most_growth: float) -> Iterate:
    """The first iterate, from the user's. It meets the path limits that theirs does, if any mesh allows."""
    problem, groups = given.problem, Groups(given.problem)
    own_rates = [rates(motions) for motions in given.motions]
    was_met = groups.is_path & (Standing(given, groups).breaches <= 1)
    for tolerance in _FIT_TOLERANCES:
        parts = zip(problem.runs, given.plans, sizes, own_rates, strict=True)
        iterate = followed(given, [drawn(problem, *part, tolerance) for part in parts], sizes, project, most_growth)
        if not was_met.any() or problem.order == 1 or Standing(iterate, groups).is_held[was_met].all():
            break
    return iterate


def followed(course: Iterate, plans: list[Plan], sizes: list[Array], project: Projector, most_growth: float) -> Iterate:
    """The plans' motions, held by feedback to those of `course` if they are unstable. Raises IntegrationError."""
    wanted, tolerance = course.redrawn(plans), first_pass_tolerance(course.problem)
    wanted = on_meshes(wanted, [with_checkpoints(motions, most_growth) for motions in wanted.motions])
    if not any(len(plan.mesh.checkpoints) for plan in wanted.plans):
        motions = [project(index, plan, tolerance) for index, plan in enumerate(wanted.plans)]
        return Iterate(course.problem, motions, tolerance, course.smoothing)
    local = Lineariser(course.problem, 0).of_dynamics(wanted)
    factors = regulator_factors(local, Scales(local, sizes))
    return projected(project, local, np.zeros(local.terms.shape), factors, tolerance)


def random_shape(plan: Plan, generator: np.random.Generator, least_detail: float = 0.0) -> Array:
    """Coefficients of about unit size, with anything from a few swings to one for every other piece."""
    basis, channels = plan.mesh.basis, plan.coefficients.shape[1]
    fraction = generator.uniform(least_detail, 1.0)
    count = round(3 * (max(basis.size, 3) / 3) ** fraction)
    if count >= basis.size or (basis.stepwise and basis.size <= _LEAST_PIECES):
        return generator.normal(size=(basis.size, channels))
    times = np.linspace(0, basis.breaks[-1], count)
    return Curve.linear(times, generator.normal(size=(count, channels))).at(basis.centres)


def shaken(
    iterate: Iterate,
    sizes: list[Array],
    project: Projector,
    generator: np.random.Generator,
    most_growth: float,
    amplitude: float | None = None,
) -> Iterate | None:
    """With noise on every unknown that leaves the cost finite and, if possible, breaks no path limit that was met.

    Without an `amplitude`, in units of their sizes, the one that costs least is searched for.
    """
    problem, groups = iterate.problem, Groups(iterate.problem)
    before, noises = Standing(iterate, groups), []
    was_met, was_broken = groups.is_path & (before.breaches <= 1), before.breaches > 1
    for run, plan, own in zip(problem.runs, iterate.plans, sizes, strict=True):
        noise = [
            generator.normal(size=len(plan.numbers)),
            random_shape(plan, generator, 0.7),
            generator.normal(size=len(plan.times)),
        ]
        spread = np.sqrt(plan.mesh.basis.masses @ plan.coefficients**2 / run.duration)  # A brief peak is no guide.
        own = np.where(spread > 1e-3 * own, np.minimum(own, 2 * spread), own)
        noises.append(np.concatenate(noise, axis=None) * unknown_sizes(run, plan, own))

    def tried(size: float) -> Iterate | None:
        plans = []
        for run, plan, noise, own in zip(problem.runs, iterate.plans, noises, sizes, strict=True):
            box = Box.of(problem.inputs, run, plan)
            moved = plan.with_unknowns((plan.unknowns + size * noise).clip(box.low, box.high))
            plans.append(inside(problem, run, replace(moved, times=np.sort(moved.times)), own))
        with contextlib.suppress(IntegrationError):
            found = followed(iterate, plans, sizes, project, most_growth)
            if np.isfinite(found.cost.smooth + found.criterion.smooth):
                return found
        return None

    best = None
    for size in _AMPLITUDES if amplitude is None else (amplitude, amplitude / 10):
        if (best := tried(size)) is not None:
            break
    if best is None:
        return None
    for _ in range(12):
        after = Standing(best, groups)
        # Sizes that were only guessed may dwarf the whole problem.
        worsening = (
            (after.excess[was_broken] / before.excess[was_broken]).min(initial=np.inf) if was_broken.any() else 0.0
        )
        if after.is_held[was_met].all() and worsening < 10:
            break
        if (calmer := tried(size := size / max(3, worsening))) is None:
            break
        best = calmer
    is_free = not (problem.limits or problem.inputs.has_bounds)
    for factor in (1 / 3, 3)[: 1 + is_free] if amplitude is None and problem.runs[0].equations.has_price else ():
        while (
            other := tried(factor * size)
        ) is not None and other.cost.exact < best.cost.exact - 0.1 * best.criterion.exact:
            best, size = other, factor * size
    return best


def random_plan(problem: Problem, run: Run, found: Plan, sizes: Array, generator: np.random.Generator) -> Plan:
    """Noise as wide as the bounds, or else as the plan `found` from the user's start.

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
    reach = 3 * unknown_sizes(run, found, sizes)[: len(found.numbers)]
    numbers, times = found.numbers, found.times
    if len(numbers):
        numbers = generator.uniform(
            np.maximum(run.choices.low, numbers - reach), np.minimum(run.choices.high, numbers + reach)
        )
    if mark := run.free_times:
        stretch = run.choices.stretch_of(numbers)
        times = generator.uniform(
            (mark.low / stretch).clip(0, run.duration), (mark.high / stretch).clip(0, run.duration)
        )
        times = np.sort(np.where(mark.low < mark.high, times, found.times))
    return inside(problem, run, Plan(found.mesh, coefficients, numbers, times), sizes)
