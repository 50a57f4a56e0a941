"""The motion that a solve starts from: the user's input, held to a state guess or perturbed if it has to be."""

import contextlib
import warnings
from typing import Any

import numpy as np

from casadi_fim.control.candidate import UNREPLAYABLE, Candidate, judge
from casadi_fim.control.costs import state_curve
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Law, Projector
from casadi_fim.control.regulator import regulate
from casadi_fim.control.starts import first_mesh, input_sizes, perturb
from casadi_fim.dynamics.experiment import input_curve
from casadi_fim.errors import FimError, FimWarning, IntegrationError
from casadi_fim.numerics.curve import Curve

# A regulator that loses a far-fetched guess may hold it when gentler, or when firmer.
_FIRMNESSES = (1.0, 1e-3, 1e3)


def first_motion(problem: Problem, state_guess: Any, project: Projector) -> Candidate:
    given = input_curve(problem.model, problem.experiment)
    if state_guess is not None:
        guess = state_curve(problem.model, state_guess, problem.duration, "state_guess")
        if (projected := _project_guess(problem, guess, given)) is not None:
            return projected
    try:
        initial = judge(problem, Law(given), project)
    except IntegrationError as error:
        remedy = "If the system is unstable, give a state_guess for feedback to hold it to."
        if state_guess is not None:
            remedy = "Feedback could not hold it to state_guess either: give one that the system can nearly follow."
        raise IntegrationError(f"The starting input cannot be simulated. {error} {remedy}") from None
    if state_guess is not None:
        notice = "Feedback could not hold the system to state_guess, so the search starts from the input alone."
        warnings.warn(notice, FimWarning, stacklevel=4)
    elif problem.allows_feedback and amplifies(problem, initial.motions[0], UNREPLAYABLE, relative=False):
        still = Curve.constant(problem.scenarios[0].start[: problem.states], problem.duration)
        held = _project_guess(problem, still, given)  # Holding still may be far better than running away.
        if held is not None and held.value < initial.value and held.breach <= initial.breach:
            return held
    return initial


def _project_guess(problem: Problem, guess: Curve, given: Curve) -> Candidate | None:
    for firmness in _FIRMNESSES:
        with contextlib.suppress(IntegrationError):
            feedback = regulate(problem, guess, given, input_sizes(problem, guess, given), firmness)
            projected = judge(problem.nominal(), Law(given, feedback), trial=True)
            if problem.allows_feedback:
                return projected
            basis, coefficients = first_mesh(problem, projected.motions[0])
            return judge(problem, Law(basis.curve(coefficients)))
    return None


def informative_start(
    problem: Problem, initial: Candidate, generator: np.random.Generator, project: Projector
) -> Candidate:
    if initial.cost is not None:
        return initial
    start = perturb(problem, initial.motions[0], generator, project) or initial
    if start.cost is None:
        raise FimError(why_infinite(problem, start))
    notice = "The starting input gives no information on some parameter, so the search starts from a perturbed one."
    warnings.warn(notice, FimWarning, stacklevel=4)
    return start


def why_infinite(problem: Problem, candidate: Candidate) -> str:
    assert problem.accumulated is not None
    return next(filter(None, (problem.accumulated.why_infinite(m.parameters, m.totals) for m in candidate.motions)))
