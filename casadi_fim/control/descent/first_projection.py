"""From decisions that no step led to, such as a start's, to an iterate."""

from dataclasses import replace

import numpy as np

from casadi_fim.control.descent.accuracy import first_rtol
from casadi_fim.control.descent.refinement import with_feedback
from casadi_fim.control.linearisation.feedback import projected, regulator_factors
from casadi_fim.control.linearisation.linearisation import Lineariser
from casadi_fim.control.linearisation.scaling import Scaling, unknown_sizes
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.values.arrays import Array


def inside(problem: Problem, run: Run, decision: Decision, sizes: Array) -> Decision:
    if run.free_times:  # Its box depends on where the samples are.
        decision = replace(decision, mesh=replace(decision.mesh))
    box = Box.of(problem.inputs, run, decision)
    return box.inside(decision, unknown_sizes(run, decision, sizes)) if len(box.right_sides) else decision


def rolled_out(
    reference: Iterate, decisions: list[Decision], sizes: list[Array], project: Projector, max_growth: float,
    spectra: list[Spectrum] | None = None,
) -> Iterate:  # fmt: skip
    """The decisions' rollouts, held by feedback to the reference's if those are unstable. Raises IntegrationError."""
    wanted = with_feedback(reference.on_mesh(decisions), max_growth, spectra)
    if all(map(_is_same_motion, reference.decisions, wanted.decisions)):
        return replace(wanted, tolerance=first_rtol(reference.problem))
    return held_to(wanted, sizes, project, first_rtol(reference.problem))


def _is_same_motion(given: Decision, decision: Decision) -> bool:
    """A constant start is the same on any mesh, and its pass is done."""
    if given.given is None or given.given.coefficients.shape[:2] != (1, 1) or len(decision.mesh.feedback_times):
        return False
    others = np.array_equal(given.static, decision.static) and np.array_equal(given.times, decision.times)
    return others and bool((decision.coefficients == given.given.coefficients[0]).all())


def held_to(reference: Iterate, sizes: list[Array], project: Projector, rtol: float) -> Iterate:
    """The rollouts of its decisions, steered to its states at their feedback times. Raises IntegrationError."""
    if not any(len(decision.mesh.feedback_times) for decision in reference.decisions):
        return project.replayed(reference, reference.decisions, rtol, trial=False)
    linearisation = Lineariser(reference.problem, 0).without_cost(reference, is_rollout=False)
    factors = regulator_factors(linearisation, Scaling(linearisation, sizes, has_cost=False))
    return projected(project, linearisation, np.zeros(linearisation.qp.shape), factors, rtol, trial=False)
