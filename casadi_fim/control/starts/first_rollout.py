"""The motion of the user's start: inside its bounds, and held to a state guess if it has one or runs away."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.first_projection import rolled_out
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.lqr import ReferenceTrajectory, tracked
from casadi_fim.control.problem.basis import Basis
from casadi_fim.control.problem.inputs import is_within
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run, select
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.control.projection.iterate import Iterate, Smoothing
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.starts.first_mesh import on_first_mesh
from casadi_fim.control.terms.costs import state_curve
from casadi_fim.errors import FimWarning, IntegrationError
from casadi_fim.numerics.curves.approximation import approximate
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

# A regulator that loses a far-fetched guess may hold it when gentler, or when firmer.
_STIFFNESSES = (1.0, 1e-3, 1e3)
_EVEN = np.linspace(0, 1, tuning.MIN_PIECES + 1)
_UNREPLAYABLE = np.log(1e6)  # An error that grows more than this leaves a replay under six digits.


def first_rollout(problem: Problem, state_guess: Any, project: Projector) -> Iterate:
    decisions = [given_decision(problem, run) for run in problem.runs]
    if state_guess is not None:
        guesses = [state_curve(problem.model, state_guess, run.duration, "state_guess") for run in problem.runs]
        if (held := _held(problem, decisions, guesses, project)) is not None:
            return held
    try:
        rollouts = [project(index, decision, TIGHT_TOLERANCE, Smoothing()) for index, decision in enumerate(decisions)]
    except IntegrationError as error:
        remedy = "If the system is unstable, give a state_guess for feedback to hold it to."
        if state_guess is not None:
            remedy = "Feedback could not hold it to state_guess either: give one that the system can nearly follow."
        raise IntegrationError(f"The starting input cannot be simulated. {error} {remedy}") from None
    initial = Iterate(problem, rollouts, TIGHT_TOLERANCE, Smoothing())
    if state_guess is not None:
        notice = "Feedback could not hold the system to state_guess, so the search starts from the input alone."
        warnings.warn(notice, FimWarning, stacklevel=4)
    elif len(problem.inputs.chosen) and any(_runs_away(own) for own in rollouts):
        still = [Curve.constant(own[0].beginning.state[: problem.states], own[0].run.duration) for own in rollouts]
        held = _held(problem, decisions, still, project)
        if (
            held
            and held.cost.exact < initial.cost.exact
            and Feasibility(held).violations.max(initial=0) <= Feasibility(initial).violations.max(initial=0)
        ):
            return held
    return initial


def _runs_away(rollouts: list[Rollout]) -> bool:
    state = rollouts[0].state
    has_grown = (state.peaks() > 1e3 * nonzero_sizes(state.coefficients[0, 0])).any()
    return bool(has_grown and Spectrum.of(rollouts).growth[-1] > _UNREPLAYABLE)


def given_decision(problem: Problem, run: Run) -> Decision:
    """The user's start as it is, unless its input is out of bounds."""
    given, ends = run.start_input, np.array([0.0, run.duration])
    cells = joined(joined(run.edges, given.corners) if len(given.corners) else run.edges, run.duration * _EVEN)
    mesh = Mesh(Basis(ends, stepwise=True), cells, cells)
    times = run.free_times.start if run.free_times else np.empty(0)
    decision = Decision(mesh, np.empty((0, given.channels)), run.choices.start, times, given)
    if is_within(
        given,
        run.duration,
        *(side[:, problem.inputs.chosen] for side in (problem.inputs.bounds, problem.inputs.rate_bounds)),
    ):
        return decision
    return on_first_mesh(problem, run, decision, _rough_sizes(problem, given))


def _rough_sizes(problem: Problem, input: Curve) -> Array:
    ranges = problem.inputs.half_ranges
    return np.where(np.isfinite(ranges), ranges, nonzero_sizes(input.peaks()))


def _held(problem: Problem, decisions: list[Decision], guesses: list[Curve], project: Projector) -> Iterate | None:
    sizes = [_rough_sizes(problem, decision.input) for decision in decisions]
    for stiffness in _STIFFNESSES:
        with contextlib.suppress(IntegrationError):
            parts = zip(range(len(decisions)), decisions, guesses, sizes, strict=True)
            wanted = Iterate(
                problem, [_tracking(problem, *part, stiffness) for part in parts], TIGHT_TOLERANCE, Smoothing()
            )
            spectra = list(map(Spectrum.of, wanted.rollouts))
            splines = [
                on_first_mesh(problem, *part, tuning.FIT_TOLERANCES[1])
                for part in zip(problem.runs, wanted.decisions, sizes, spectra, strict=True)
            ]
            held = rolled_out(wanted, splines, sizes, project, tuning.MAX_GROWTH, spectra)
            if np.isfinite(sum(rollout.cost for rollouts in held.rollouts for rollout in rollouts)):
                return held
    return None


def _tracking(
    problem: Problem, index: int, decision: Decision, guess: Curve, sizes: Array, stiffness: float
) -> list[Rollout]:
    """The course under continuous feedback, standing in for the motion of every scenario."""
    run = problem.runs[index]
    constants, beginning = (
        run.constants(problem.parameters, decision.static),
        run.begin(problem.parameters, decision.static),
    )
    inputs = problem.inputs.whole(decision.input, run.setup.input, run.duration)
    course = ReferenceTrajectory(
        constants[: run.equations.model_constants], guess, inputs, problem.references[index], run.duration, sizes
    )
    start = (beginning.state + beginning.doses[run.setup.dose_times == 0].sum(axis=0))[: problem.states]
    state, law = tracked(problem, course, start, stiffness)
    given = select(approximate(law, state.breaks, 1e-4, "The input"), problem.inputs.chosen)
    totals = np.zeros(run.equations.forward.size - run.equations.size)
    rollout = Rollout(
        run, replace(decision, given=given), constants, beginning, state, state(run.duration), totals, np.empty(0)
    )
    return [rollout] * len(problem.scenarios)
