"""What a finer input would gain, and where: from the QP on a mesh with every cell halved."""

from typing import NamedTuple

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.refinement import on_meshes
from casadi_fim.control.descent.search_step import SearchStep, solve_step
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.problem.mesh import largest_shares
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.values.arrays import Array

# The share of a coefficient's effect that falls on each of the four pieces from the one where it is opened.
_SPREAD = np.array([0.25, 0.3, 0.3, 0.15])


class ErrorEstimate(NamedTuple):
    """What halving every cell is predicted to `gain`, by the step that was `found` in the `finer` state."""

    gain: float
    finer: SolverState
    found: SearchStep

    def refined(self, iterate: Iterate, is_deep: bool) -> Iterate:
        """By Doerfler's (1996) marking. If it `is_deep`, the few cells that hold most of the gain are halved twice."""
        by_run = _indicators(iterate, self.finer, self.found)
        indicators, meshes, first = np.concatenate(by_run), [], 0
        once, twice = largest_shares(indicators, tuning.MARKING, tuning.DEEP_MARKING)
        for decision, own in zip(iterate.decisions, by_run, strict=True):
            chosen, again = (marks[first : first + len(own)] for marks in (once, twice))
            meshes.append(mesh := decision.mesh.refined(chosen))
            if is_deep and again.any():
                meshes[-1] = mesh.refined(again[decision.mesh.cells.searchsorted(mesh.cells[:-1], "right") - 1])
            first += len(own)
        return on_meshes(iterate, meshes)


def estimate_error(state: SolverState, step: SearchStep) -> ErrorEstimate:
    """From the step on those finer meshes, beside `step` on these. Raises IntegrationError."""
    iterate, finer = state.iterate, state.copy()
    is_exact = iterate.problem.order == 1 and not iterate.problem.groups.paths
    if is_exact or not finer.move_to_mesh(on_meshes(iterate, [decision.mesh.halved for decision in iterate.decisions])):
        return ErrorEstimate(0.0, state, step)
    found, tightening = solve_step(finer), (iterate.hinge_cost - finer.iterate.hinge_cost) * state.has_cost
    return ErrorEstimate(found.decrease - step.decrease + tightening, finer, found)


def _indicators(iterate: Iterate, finer: SolverState, found: SearchStep) -> list[Array]:
    """For each run, its cells' parts in the gain."""
    (of_inputs, of_paths), discretisation = _stage_indicators(finer, found), finer.linearisation.discretisation
    indicators: list[Array] = []
    for index, (mesh, frame) in enumerate(zip(discretisation.meshes, discretisation.frames, strict=True)):
        own, pieces = of_paths[frame.cells][:-1], mesh.pieces[:-1]
        if not mesh.basis.stepwise:
            by_piece = np.bincount(pieces, of_inputs[frame.cells][:-1])
            by_piece[0] += of_inputs[frame.first]
            by_piece = np.convolve(by_piece, _SPREAD)[: mesh.basis.pieces]
            own = own + (by_piece / np.diff(mesh.basis.breaks))[pieces] * mesh.widths[:-1]
        firsts = mesh.cells.searchsorted(iterate.decisions[index].mesh.cells[:-1])
        indicators.append(np.add.reduceat(own, firsts))
        if finer.has_cost and iterate.problem.groups.has_hinges:
            coarse, fine = (
                np.mean([r.hinge_costs[:-1] for r in each.rollouts[index]], 0) for each in (iterate, finer.iterate)
            )
            indicators[-1] += np.abs(coarse - np.add.reduceat(fine, firsts))
    return indicators


def _stage_indicators(state: SolverState, step: SearchStep) -> tuple[Array, Array]:
    """The QP's decrease is its curvature, plus what each row's slack is worth at its multiplier beyond the barrier.

    These are the parts that a finer input removes, and those that finer cells do.
    """
    solution, values, discretisation = step.solution, step.merit.rows.values, state.linearisation.discretisation
    vectors, hessian, boxes = solution.vectors, state.hessian.hessian(), discretisation.box_rows
    curvature = np.abs(
        (((hessian.blocks @ vectors[:, :, None])[:, :, 0] + hessian.diagonal * vectors) * vectors).sum(axis=1)
    )
    prices, multipliers = step.merit.rows.prices, solution.multipliers
    ratios = np.maximum(
        np.maximum(-values * multipliers, values * (prices - multipliers) * (prices > 0)) / state.mu, 1.0
    )
    worth = state.mu * (ratios - 1 - np.log(ratios))
    worth += np.abs(np.maximum(values, 0.0) - np.maximum(solution.values, 0.0)) * multipliers * (prices == 0)
    worth[discretisation.end_rows] = 0.0
    of_boxes, of_paths = (
        np.bincount(discretisation.row_stages[rows], worth[rows], len(vectors)).astype(float)
        for rows in (slice(boxes), slice(boxes, None))
    )
    return curvature / 2 + of_boxes, of_paths
