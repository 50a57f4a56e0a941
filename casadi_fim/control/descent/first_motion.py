"""The motion of the user's start: inside its bounds, and held to a state guess if it has one or runs away."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_fim.control.descent.starts import drawn, followed
from casadi_fim.control.linearisation.rows import Groups
from casadi_fim.control.linearisation.standing import Standing
from casadi_fim.control.problem.basis import Basis
from casadi_fim.control.problem.costs import state_curve
from casadi_fim.control.problem.inputs import is_within
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Plan, Run, select
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Rates, eigenvalues, growth, rates
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.projection.motion import Motion
from casadi_fim.control.projection.regulator import Course, tracked
from casadi_fim.errors import FimWarning, IntegrationError
from casadi_fim.numerics.curves.approximation import approximate
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# A regulator that loses a far-fetched guess may hold it when gentler, or when firmer.
_FIRMNESSES = (1.0, 1e-3, 1e3)
_UNREPLAYABLE = np.log(1e6)  # An error that grows more than this leaves a replay under six digits.


def first_motion(problem: Problem, state_guess: Any, project: Projector) -> Iterate:
    plans = [given_plan(problem, run) for run in problem.runs]
    if state_guess is not None:
        guesses = [state_curve(problem.model, state_guess, run.duration, "state_guess") for run in problem.runs]
        if (held := _held(problem, plans, guesses, project)) is not None:
            return held
    try:
        motions = [project(index, plan, TIGHT_TOLERANCE) for index, plan in enumerate(plans)]
    except IntegrationError as error:
        remedy = "If the system is unstable, give a state_guess for feedback to hold it to."
        if state_guess is not None:
            remedy = "Feedback could not hold it to state_guess either: give one that the system can nearly follow."
        raise IntegrationError(f"The starting input cannot be simulated. {error} {remedy}") from None
    initial = Iterate(problem, motions, TIGHT_TOLERANCE, Smoothing())
    if state_guess is not None:
        notice = "Feedback could not hold the system to state_guess, so the search starts from the input alone."
        warnings.warn(notice, FimWarning, stacklevel=4)
    elif len(problem.inputs.chosen) and any(_runs_away(own) for own in motions):
        still = [Curve.constant(own[0].beginning.state[: problem.states], own[0].run.duration) for own in motions]
        held, groups = _held(problem, plans, still, project), Groups(problem)
        if (
            held
            and held.cost.exact < initial.cost.exact
            and Standing(held, groups).excess.max() <= max(Standing(initial, groups).excess.max(), 0)
        ):
            return held
    return initial


def _runs_away(motions: list[Motion]) -> bool:
    state = motions[0].state
    has_grown = (state.peaks() > 1e3 * nonzero_sizes(state.coefficients[0, 0])).any()
    return bool(has_grown and growth(eigenvalues(motions), motions[0].run.duration)[-1] > _UNREPLAYABLE)


def given_plan(problem: Problem, run: Run) -> Plan:
    """The user's start as it is, unless its input is out of bounds."""
    given, ends = run.start_input, np.array([0.0, run.duration])
    cells = joined(joined(run.corners, given.corners.clip(*ends)), np.linspace(0, run.duration, 17))
    mesh = Mesh.on(Basis(ends, stepwise=True), cells)
    times = run.free_times.start if run.free_times else np.empty(0)
    plan = Plan(mesh, np.empty((0, given.channels)), run.choices.start, times, given)
    if is_within(
        given,
        run.duration,
        *(side[:, problem.inputs.chosen] for side in (problem.inputs.bounds, problem.inputs.rate_bounds)),
    ):
        return plan
    return drawn(problem, run, plan, _rough_sizes(problem, given), Rates())


def _rough_sizes(problem: Problem, input: Curve) -> Array:
    ranges = np.diff(problem.inputs.bounds[:, problem.inputs.chosen], axis=0)[0] / 2
    return np.where(np.isfinite(ranges), ranges, nonzero_sizes(input.peaks()))


def _held(problem: Problem, plans: list[Plan], guesses: list[Curve], project: Projector) -> Iterate | None:
    sizes = [_rough_sizes(problem, plan.input) for plan in plans]
    for firmness in _FIRMNESSES:
        with contextlib.suppress(IntegrationError):
            parts = zip(range(len(plans)), plans, guesses, sizes, strict=True)
            wanted = Iterate(
                problem, [_pulled(problem, *part, firmness) for part in parts], TIGHT_TOLERANCE, Smoothing()
            )
            own_rates = [rates(motions) for motions in wanted.motions]
            splines = [
                drawn(problem, *part, 1e-3) for part in zip(problem.runs, wanted.plans, sizes, own_rates, strict=True)
            ]
            held = followed(wanted, splines, sizes, project, 2.5)
            if np.isfinite(sum(motion.cost for motions in held.motions for motion in motions)):
                return held
    return None


def _pulled(problem: Problem, index: int, plan: Plan, guess: Curve, sizes: Array, firmness: float) -> list[Motion]:
    """The course under continuous feedback, standing in for the motion of every scenario."""
    run = problem.runs[index]
    constants, beginning = run.constants(problem.parameters, plan.numbers), run.begin(problem.parameters, plan.numbers)
    inputs = problem.inputs.whole(plan.input, run.setup.input, run.duration)
    course = Course(constants[:-1], guess, inputs, problem.references[index], run.duration, sizes)
    start = (beginning.state + beginning.doses[run.setup.dose_times == 0].sum(axis=0))[: problem.states]
    state, law = tracked(problem, course, start, firmness)
    given = select(approximate(law, state.breaks, 1e-4, "The input"), problem.inputs.chosen)
    totals = np.zeros(run.equations.forward.size - run.equations.size)
    motion = Motion(
        run, replace(plan, given=given), constants, beginning, state, state(run.duration), totals, np.empty(0)
    )
    return [motion] * len(problem.scenarios)
