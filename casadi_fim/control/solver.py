"""The front of the solver: from the user's start, through one or many local solves, to the best input."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.control.basis import Basis
from casadi_fim.control.candidate import Candidate, judge, within_bounds
from casadi_fim.control.first_motion import first_motion, informative_start, why_infinite
from casadi_fim.control.history import Step, Stop
from casadi_fim.control.local import Settings, solve_from
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Law, Motion, Projector
from casadi_fim.control.report import unmet_constraint
from casadi_fim.control.riccati_direction import checked_weights
from casadi_fim.control.starts import first_mesh, perturb, random_input
from casadi_fim.control.stopping import DEFAULT_TOLERANCE, Tolerance
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.numerics.arrays import Array, positive_number, seed_sequence, whole_number
from casadi_fim.numerics.native import prepare
from casadi_fim.numerics.parallel import map_tasks

METHODS = ("lbfgs", "gradient")
_RANDOM_TRIES = 5
_SAME_COST = 1e-4
_NEAR_MISS = 100  # Times a constraint's tolerance: more likely the integration's limit than the problem's.


@dataclass(frozen=True)
class Outcome:
    initial: Candidate
    best: Candidate
    start_costs: Array
    initial_nominal: Motion
    best_nominal: Motion


def solve(
    problem: Problem,
    *,
    state_guess: Any,
    starts: int,
    seed: int | None,
    method: str,
    direction_weights: Any,
    tolerance: float | None,
    max_iterations: int,
    callback: Callable[[Step], object] | None,
    executor: Executor | None,
) -> Outcome:
    settings = _settings(problem, method, direction_weights, tolerance, max_iterations)
    if callback is not None and not callable(callback):
        raise FimError(f"callback must be a function of one step, but is {callback!r:.80}.")
    own, *others = map(np.random.default_rng, seed_sequence(seed).spawn(whole_number(starts, "starts")))

    if state_guess is None:
        prepare(problem.equations.forward(False), problem.equations.adjoint(False))
    project = Projector(problem)
    initial = first_motion(problem, state_guess, project)
    start = informative_start(problem, initial, own, project)
    _require_a_price(problem)
    first = _solve_first(problem, start, settings, callback, own, project)
    results: list[Candidate | None] = [first]
    if others:
        task = functools.partial(_solve_random, problem, settings, *first_mesh(problem, first.motions[0]))
        results += map_tasks(task, others, executor, "Starts")
        _replay_steps(results[1:], callback)
    best = min(filter(None, results), key=lambda result: (result.breach, result.value))
    costs = np.array([np.inf if result is None or result.breach else result.value for result in results])
    best = _no_worse_than(problem, initial, best)
    return Outcome(initial, best, costs, _nominal_motion(problem, initial), _nominal_motion(problem, best))


def _settings(
    problem: Problem, method: str, direction_weights: Any, tolerance: float | None, max_iterations: int
) -> Settings:
    if method not in METHODS:
        raise FimError(f"method must be one of {METHODS}, but is {method!r}.")
    if method != "gradient" and direction_weights is not None:
        raise FimError(
            'direction_weights are the Qn and Rn of method="gradient"; choose that method or leave them out.'
        )
    return Settings(
        method,
        checked_weights(problem, direction_weights) if method == "gradient" else None,
        Tolerance(DEFAULT_TOLERANCE, eases=problem.accumulated is not None and method == "lbfgs")
        if tolerance is None
        else Tolerance(positive_number(tolerance, "tolerance"), eases=False),
        whole_number(max_iterations, "max_iterations"),
    )


def _require_a_price(problem: Problem) -> None:
    varies = problem.running_cost.which_depends("i1", ["o0"]) + problem.running_cost.which_depends("i2", ["o0"])
    varies += problem.final_cost.which_depends("i1", ["o0"]) + problem.final_cost.which_depends("i2", ["o0"])
    if any(varies) or problem.is_constrained:
        return
    if problem.accumulated is None:
        raise FimError("There is nothing to optimise. Give a running_cost or a final_cost, or a constraint.")
    if not problem.is_bounded:
        raise FimError("Nothing limits the input, so there is no best one. Give input_bounds, or a running_cost.")


def _solve_first(
    problem: Problem,
    start: Candidate,
    settings: Settings,
    callback: Callable[[Step], object] | None,
    generator: np.random.Generator,
    project: Projector,
) -> Candidate:
    result = solve_from(problem, start.motions[0], settings, callback, project)
    if len(result.history) > 1 or not result.stop.is_final:
        return result
    # The gradient vanishes at a symmetric start, such as rest, even when that is the worst input of all.
    shaken = perturb(problem, start.motions[0], generator, project)
    if shaken is None or shaken.cost is None:
        return result
    with contextlib.suppress(IntegrationError):
        second = solve_from(problem, shaken.motions[0], settings, callback, project)
        if (second.breach, second.value) < (result.breach, result.value - _SAME_COST * abs(result.value)):
            return second
    return result


def _solve_random(
    problem: Problem, settings: Settings, basis: Basis, found: Array, generator: np.random.Generator
) -> Candidate | None:
    for _ in range(_RANDOM_TRIES):
        with contextlib.suppress(IntegrationError):
            project = Projector(problem)
            motion = project(Law(random_input(problem, basis, found, generator)), 1e-6)[0]
            return solve_from(problem, motion, settings, None, project)
    return None


def _replay_steps(results: list[Candidate | None], callback: Callable[[Step], object] | None) -> None:
    """Other starts may run in other processes, so their steps reach the callback afterwards."""
    if callback is not None:
        with contextlib.suppress(StopIteration):
            for result in filter(None, results):
                for step in result.history:
                    callback(step)


def _no_worse_than(problem: Problem, initial: Candidate, best: Candidate) -> Candidate:
    """Raises FimError if the constraints cannot be met."""
    is_stuck = best.stop.is_stuck and best.breach > _NEAR_MISS
    if (
        initial.cost
        and ((best.breach and best.stop.is_final) or initial.value < best.value)
        and _is_allowed(problem, initial)
    ):
        is_optimal = best.stop.converged and best.value - initial.value <= _SAME_COST * initial.cost.magnitude
        advice = "" if is_optimal else " Try more starts." if best.stop.is_final else f" {best.stop.message}"
        stop = Stop(is_optimal, f"No better input than the start was found.{advice}")
        return dataclasses.replace(initial, stop=stop, history=best.history)
    if is_stuck:
        raise FimError(
            f"{unmet_constraint(problem, best, 'cannot be met')} Relax it or the limits that compete with it, or "
            "allow a longer duration. If it should be possible, try more starts."
        )
    if best.cost is None:
        raise FimError(f"The search led to an input that tells too little. {why_infinite(problem, best)}")
    if best.breach:
        reason = "" if best.stop.converged else f"{best.stop.message} "
        return dataclasses.replace(best, stop=Stop(False, reason + unmet_constraint(problem, best, "is not met")))
    return best


def _nominal_motion(problem: Problem, candidate: Candidate) -> Motion:
    for motion in candidate.motions:
        if np.array_equal(motion.parameters, problem.parameters):
            return motion
    return judge(problem.nominal(), candidate.law).motions[0]


def _is_allowed(problem: Problem, candidate: Candidate) -> bool:
    curve = candidate.law.feedforward
    if candidate.breach or candidate.law.feedback or not within_bounds(problem, candidate):
        return False
    if problem.hold is None:
        return True
    inside = curve.breaks[1:-1][(curve.breaks[1:-1] > 0) & (curve.breaks[1:-1] < problem.duration)]
    return curve.coefficients.shape[1] == 1 and bool(np.isin(inside, problem.hold).all())
