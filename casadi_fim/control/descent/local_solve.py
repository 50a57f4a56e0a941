"""One local solve: descents, and restorations between them, from a first iterate to a candidate."""

import contextlib
import copy
import enum
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.accuracy import Accuracy
from casadi_fim.control.descent.candidate import Candidate, Duals
from casadi_fim.control.descent.history import CutShortError, History
from casadi_fim.control.descent.loop import NEEDS_RESTORATION, descend
from casadi_fim.control.descent.refinement import with_fitting_cells, with_fitting_grids
from casadi_fim.control.descent.restoration import least_violation, restoration_state, restore
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.direction.penalty import Penalty
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.linearisation import followed_states
from casadi_fim.control.linearisation.scaling import unknown_sizes
from casadi_fim.control.problem.box import Box
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.status import Status, Stop
from casadi_fim.dynamics.switches import switches_of
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array

BLOW_UP_REMEDY = "Give a state_guess near the motion that you expect, or limits that keep the states in range."
EARLIER_WAS_BETTER = Stop(
    Status.STALLED, "The descent ended worse off than at this earlier iterate within the limits. Solve again from it."
)
_CYCLING = Stop(
    Status.STALLED, "Stalled: the descent keeps leaving the constraints. Try more starts, or a state_guess."
)
_ON_A_RIDGE = Stop(
    Status.STALLED,
    "Stalled: a sample sits on a switch that the plan can move, and no step follows that ridge of the cost. Try more "
    "starts, or smooth the switch with tanh.",
)


class Opening(enum.Enum):
    """The first phase of a local solve. A relaxed restoration may break path constraints that were met."""

    DESCENT = enum.auto()
    RESTORATION = enum.auto()
    RELAXED_RESTORATION = enum.auto()


class LocalSolver:
    """For the descents of one start, which share its `history`."""

    def __init__(
        self, project: Projector, hessian: Callable[[], HessianModel], tolerance: float | None, history: History
    ) -> None:
        self._project, self._hessian, self._tolerance, self._history = project, hessian, tolerance, history

    def __call__(
        self, start: Iterate, sizes: list[Array], opening: Opening = Opening.DESCENT, duals: Duals | None = None
    ) -> Candidate:
        """Whatever ends it, this is its best iterate within the constraints, if any. Raises IntegrationError.

        With the `duals` of a solve nearby, it starts warm.
        """
        self._history.best, self._state = None, self._first_state(start, sizes, duals)
        try:
            self._history.record(self._state)
            ending = self._descents(opening)
        except CutShortError:
            ending = cast(Stop, self._history.cut_short)
        except IntegrationError as error:
            ending = Stop(Status.INTEGRATION_FAILED, f"Stopped early. {error} {BLOW_UP_REMEDY}")
        found = self._no_worse_than_earlier(ending if isinstance(ending, Candidate) else self._last(ending), ending)
        del self._state
        start.problem.cache.clear()
        self._history.best = None  # Their rollouts may be large.
        if found.stop.converged:
            found = _on_bounds(found, self._project.for_results())
        is_level = found.stop.status in (Status.CONVERGED, Status.STALLED)
        if is_level and any(_samples_a_moving_switch(each) for own in found.iterate.rollouts for each in own):
            found = replace(found, stop=_ON_A_RIDGE)
        return found

    def _first_state(self, iterate: Iterate, sizes: list[Array], duals: Duals | None = None) -> SolverState:
        hessian = copy.copy(duals.hessian) if duals and duals.hessian else self._hessian()
        iterate = with_fitting_cells(iterate, Feasibility(iterate), followed_states(iterate, hessian.state_count))
        iterate = with_fitting_grids(iterate, tuning.FIRST_REVIEW)
        state = SolverState.at(iterate, sizes, self._project, hessian, Penalty(), has_cost=True)
        if duals:
            state.start_warm(duals.multipliers)
        return state

    def _descents(self, opening: Opening) -> Candidate | Stop:
        for count in range(tuning.MAX_RESTORATIONS):
            if count or opening is Opening.DESCENT:
                ending = descend(self._state, Accuracy(self._tolerance), self._history)
                if ending is not NEEDS_RESTORATION:
                    return ending
            self._state = restore(self._state, self._history, opening is Opening.RELAXED_RESTORATION)
            if not self._state.feasibility.is_acceptable:
                return NEEDS_RESTORATION
            self._state = self._first_state(self._state.iterate, self._state.input_sizes)
        return _CYCLING

    def _last(self, stop: Stop) -> Candidate | None:
        """A descent meets the constraints at the end only as it converges, so one that did not is moved to them."""
        state, found = self._state, None
        with contextlib.suppress(IntegrationError):
            found = replace(Candidate.at(state), stop=stop)
            if not (found.feasibility.is_acceptable or stop is NEEDS_RESTORATION):
                moved = restored(state.iterate, state.input_sizes, self._project, state.hessian)
                found = replace(Candidate.at(moved), stop=stop) if moved else found
        return found

    def _no_worse_than_earlier(self, found: Candidate | None, ending: Candidate | Stop) -> Candidate:
        stop, best = ending.stop if isinstance(ending, Candidate) else ending, self._history.best
        is_good = found is not None and found.feasibility.is_acceptable
        margin = tuning.SAME_COST * self._state.cost_scale * stop.converged
        is_last = best is not None and best.linearisation is self._state.linearisation
        if best is not None and not (
            found and is_good and (is_last or best.iterate.cost.exact >= found.iterate.cost.exact - margin)
        ):
            with contextlib.suppress(IntegrationError):
                earlier = Candidate.at(best)
                if found is None or (
                    _undercuts(earlier, found, self._state) if stop.converged else earlier.rank < found.rank
                ):
                    return replace(
                        earlier, stop=EARLIER_WAS_BETTER if stop.converged or stop is NEEDS_RESTORATION else stop
                    )
        if found is None:
            reason = stop.message.removesuffix(BLOW_UP_REMEDY).rstrip()
            raise IntegrationError(f"The result cannot be integrated at a tight tolerance. {reason}")
        return found


def _undercuts(earlier: Candidate, found: Candidate, state: SolverState) -> bool:
    """By more than its use of the constraints' tolerances is worth, at the multipliers of the state that was found.

    It has to do so in the stand-in that the descent lowered too, which keeps clear of nearly singular information.
    """
    violations = state.linearisation.discretisation.by_row(earlier.feasibility.violations.clip(0), 0.0)
    stand_in = replace(earlier.iterate, smoothing=found.iterate.smoothing).cost.smooth
    return earlier.beats(found) and stand_in + float(np.abs(state.multipliers) @ violations) < found.iterate.cost.smooth


def restored(iterate: Iterate, sizes: list[Array], project: Projector, like: HessianModel) -> SolverState | None:
    """At the iterate moved to its constraints, if a few short steps get there."""
    with contextlib.suppress(IntegrationError):
        state = least_violation(
            restoration_state(iterate, sizes, project, like), None, tuning.MAX_FINAL_RESTORATION_STEPS
        )
        return state if state.feasibility.is_acceptable else None
    return None


def _samples_a_moving_switch(rollout: Rollout) -> bool:
    decision, run = rollout.decision, rollout.run
    if len(decision.unknowns) == len(decision.times) or not switches_of(run.setup.model).states_or_inputs:
        return False
    return bool((np.abs(decision.times[:, None] - rollout.turns[:, 0]) < tuning.SAME_COST * run.duration).any())


def _on_bounds(found: Candidate, project: Projector) -> Candidate:
    """The barrier never lets an unknown reach its bound, but a protocol should say 420, not 419.9999."""
    iterate, decisions = found.iterate, []
    for run, decision, sizes in zip(iterate.problem.runs, iterate.decisions, found.input_sizes, strict=True):
        reach = tuning.ON_BOUND * unknown_sizes(run, decision, sizes)
        decisions.append(Box.of(iterate.problem.inputs, run, decision).snapped(decision, reach))
    if decisions == iterate.decisions or any(len(decision.mesh.feedback_times) for decision in decisions):
        return found
    with contextlib.suppress(IntegrationError):
        other = Candidate.of(project.replayed(iterate, decisions, TIGHT_TOLERANCE), found.input_sizes, found.reach)
        is_feasible = other.feasibility.worst <= max(found.feasibility.worst, tuning.FEASIBILITY_AIM)
        if is_feasible and other.cost <= found.cost + tuning.PASS_ERROR * TIGHT_TOLERANCE * found.cost_scale:
            return replace(found, iterate=other.iterate, feasibility=other.feasibility)
    return found
