"""One local solve, from its first iterate to a candidate that has been integrated again at the tight tolerance."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from casadi_fim.control.descent.history import CutShortError, History, Step, Stop
from casadi_fim.control.descent.line_search import LineSearch
from casadi_fim.control.descent.loop import Descent
from casadi_fim.control.descent.position import NOISE, Position
from casadi_fim.control.descent.refinement import on_meshes, with_fitting_grids
from casadi_fim.control.direction.compass import Compass
from casadi_fim.control.direction.rule import Rule
from casadi_fim.control.linearisation.local import Lineariser
from casadi_fim.control.linearisation.rows import Groups
from casadi_fim.control.linearisation.scales import unknown_sizes
from casadi_fim.control.linearisation.standing import PATH_TOLERANCE, Standing
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import eigenvalues, growth
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion
from casadi_fim.dynamics.switches import switches_of
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array

SAME_COST = 1e-4  # Of the unit: two optima that are closer than this are one.
_ON_BOUND = 1e-3  # Of its size: an unknown this near its bound is tried on it, as the barrier never lets it get there.
_MOST_RESTORING_STEPS = 8
_EARLIER = Stop(
    False, "The descent ended worse off than at this earlier iterate within the limits. Solve again from it."
)
_ON_A_RIDGE = Stop(
    False,
    "Stalled: a sample sits on a switch that the plan can move, and no step follows that ridge of the cost. Try more "
    "starts, or smooth the switch with tanh.",
)


@dataclass(frozen=True)
class Candidate:
    """`unit` is the part of the cost that the plans can change."""

    iterate: Iterate
    standing: Standing
    input_sizes: list[Array]
    unit: float
    stop: Stop = field(default_factory=lambda: Stop(False, ""))
    history: tuple[Step, ...] = ()
    is_at_saddle: bool = False

    @property
    def cost(self) -> float:
        return self.iterate.cost.exact

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better. Any candidate that meets the limits beats any that does not."""
        return (0.0 if self.standing.is_met else self.standing.breach, self.cost)

    def beats(self, other: "Candidate") -> bool:
        """By a clear margin."""
        return (self.rank[0] * 1.01, self.cost + SAME_COST * other.unit) < other.rank


def judged(iterate: Iterate, input_sizes: list[Array], unit: float, least_sizes: Array | float = 0.0) -> Candidate:
    """Of an iterate at the tight tolerance."""
    iterate = with_fitting_grids(iterate, 100 * TIGHT_TOLERANCE)
    return Candidate(iterate, Standing(iterate, Groups(iterate.problem), least_sizes, thorough=True), input_sizes, unit)


def descend(position: Position, history: History, tolerance: float | None) -> Candidate:
    """Whatever ends the descent, this is its best iterate within the limits, if it had one. Raises IntegrationError."""
    descent, project = Descent(position, history, tolerance), position.project
    try:
        stop = descent.run()
    except CutShortError as reason:
        stop = Stop(False, str(reason), is_final=False)
    except IntegrationError as error:
        stop = Stop(False, f"Stopped early. {error}")
    last = position.compass
    found = _concluded(position, last)
    # A descent meets the limits at the end only as it converges.
    is_short = found is None or not (found.standing.is_met or stop.is_stuck)
    if is_short and (moved := restored(position.iterate, last.scales.input_sizes, project)) is not None:
        found = _concluded(position, moved) or found
    if (best := descent.best) is not None and best.local.iterate.motions is not position.iterate.motions:
        margin = SAME_COST * last.unit * stop.converged
        if found is None or not found.standing.is_met or best.local.iterate.cost.exact < found.cost - margin:
            earlier = _concluded(position, best)
            if earlier is not None and (found is None or earlier.rank < found.rank):
                found = earlier
                stop = _EARLIER if stop.converged or stop.is_stuck else stop
    if found is None:
        raise IntegrationError(f"The result cannot be integrated at a tight tolerance. {stop.message}")
    if stop.converged:
        found = _on_bounds(found, project, last.least_sizes)
        if any(_samples_a_moving_switch(motion) for motions in found.iterate.motions for motion in motions):
            stop = _ON_A_RIDGE
    return replace(found, stop=stop, history=tuple(history.steps), is_at_saddle=descent.judge.is_at_saddle)


def _samples_a_moving_switch(motion: Motion) -> bool:
    plan, run = motion.plan, motion.run
    if len(plan.unknowns) == len(plan.times) or not switches_of(run.setup.model).states_or_inputs:
        return False
    return bool((np.abs(plan.times[:, None] - motion.turns[:, 0]) < 1e-4 * run.duration).any())


def _concluded(position: Position, compass: Compass) -> Candidate | None:
    with contextlib.suppress(IntegrationError):
        tight = position.integrated_again(compass)
        return judged(tight, compass.scales.input_sizes, position.compass.unit, compass.least_sizes)
    return None


def restored(iterate: Iterate, sizes: list[Array], project: Projector) -> Compass | None:
    """At the iterate moved to its limits by the shortest steps, if a few of them get there."""
    linearise = Lineariser(iterate.problem, 0).without_cost
    search = LineSearch(project, linearise, counts_cost=False)
    with contextlib.suppress(IntegrationError):
        compass = Compass(Rule(), linearise(iterate), sizes)
        for _ in range(_MOST_RESTORING_STEPS):
            compass.gap *= 1e-3
            heading = compass.heading(1e-9 * compass.unit)
            if (step := search(compass, heading)) is None:
                break
            compass.stepped(heading, step.size, step.ratio)
            compass.move_to(step.local, step.standing)
            if compass.standing.breach <= 0.5:
                return compass
    return None


def _on_bounds(found: Candidate, project: Projector, least_sizes: Array) -> Candidate:
    """A protocol should say 420, not 419.9999."""
    iterate, plans = found.iterate, []
    for run, plan, sizes in zip(iterate.problem.runs, iterate.plans, found.input_sizes, strict=True):
        plans.append(
            Box.of(iterate.problem.inputs, run, plan).snapped(plan, _ON_BOUND * unknown_sizes(run, plan, sizes))
        )
    if all(a is b for a, b in zip(plans, iterate.plans, strict=True)) or any(len(p.mesh.checkpoints) for p in plans):
        return found
    with contextlib.suppress(IntegrationError):
        other = judged(replayed(iterate, plans, project), found.input_sizes, found.unit, least_sizes)
        if other.standing.breach <= max(found.standing.breach, 0.5) and other.cost <= found.cost + 1e-8 * found.unit:
            return other
    return found


def replayed(iterate: Iterate, plans: list[Plan], project: Projector, tolerance: float = TIGHT_TOLERANCE) -> Iterate:
    """Open loop. Raises IntegrationError."""
    motions = [project(index, plan, tolerance, trial=True) for index, plan in enumerate(plans)]
    return Iterate(iterate.problem, motions, tolerance, iterate.smoothing)


def needs_feedback(candidate: Candidate, project: Projector) -> bool:
    """Whether the motion differs, or breaks a limit, when replayed open loop with another integration error."""
    iterate = candidate.iterate
    if all(growth(eigenvalues(own), own[0].run.duration)[-1] < np.log(NOISE) for own in iterate.motions):
        return False
    uncut = on_meshes(iterate, [replace(plan.mesh, checkpoints=np.empty(0)) for plan in iterate.plans])
    with contextlib.suppress(IntegrationError):
        again = replayed(iterate, uncut.plans, project, 100 * TIGHT_TOLERANCE)
        runs = enumerate(zip(iterate.motions, again.motions, strict=True))
        pairs = [(index, *pair) for index, both in runs for pair in zip(*both, strict=True)]
        return not all(_is_replay(candidate.standing, *pair) for pair in pairs)
    return True


def _is_replay(standing: Standing, index: int, planned: Motion, again: Motion) -> bool:
    """Near a path limit, the two have to agree to within that limit's own tolerance."""
    if (np.abs(planned.nodes[1] - again.nodes[1]) > 1e-3 * planned.state.peaks()).any():
        return False
    groups = standing.groups
    sizes = standing.sizes[groups.of_run(index)][: groups.paths]
    before, after = (groups.path_excess(motion.values.path) / sizes for motion in (planned, again))
    return bool((before + np.abs(after - before) <= PATH_TOLERANCE).all())
