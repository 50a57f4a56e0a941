"""The costate of a result: the derivative of the best cost from t on in the state at t."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.control import tuning
from casadi_fim.control.descent.candidate import Candidate
from casadi_fim.control.descent.first_projection import held_to
from casadi_fim.control.descent.refinement import on_meshes
from casadi_fim.control.linearisation.feedback import regulator_factors
from casadi_fim.control.linearisation.linearisation import Lineariser, by_adjoints, gram_gradients
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.problem.mesh import joined
from casadi_fim.control.projection.adjoint import Adjoint
from casadi_fim.control.projection.forward import Projector
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.lazy import LazyCurve
from casadi_fim.numerics.values.labels import NamedArray, named
from casadi_fim.numerics.values.times import times_within

_PARTS = 4  # Of each cell. The costate is a polynomial through its values just before their edges.
_FRACTIONS = np.arange(_PARTS + 1) / _PARTS
_TO_POWERS = np.linalg.inv(np.vander(_FRACTIONS, increasing=True))
_TO_START = np.linalg.inv(np.vander(_FRACTIONS[1:], increasing=True))[0]


class Costate(LazyCurve):
    """lambda(t), for the Hamiltonian L + lambda . f. It is computed when first asked for.

    `costate(t)` is (states,) for a number and (len(t), states) for an array, and answers by name too.
    """

    def __init__(self, source: Curve | Callable[[], Curve], names: tuple[str, ...]) -> None:
        super().__init__(source)
        self._names = names

    def __call__(self, t: ArrayLike) -> NamedArray:
        times = times_within(t, self.curve.breaks[-1], "costate")
        return named(self.curve(times), self._names)


def costate_curve(found: Candidate, index: int) -> Curve:
    """Of one experiment in real time, summed over the scenarios. Raises FimError.

    The costs' part comes from an adjoint pass, and the constraints' from a sweep through the linearised dynamics.
    """
    if found.duals is None:
        raise FimError("Only a solve that converged has a costate. See the result's message.")
    problem, decision, multipliers = found.iterate.problem, found.iterate.decisions[index], found.duals.multipliers
    run, meshes = problem.runs[index], [each.mesh for each in found.iterate.decisions]
    jumps = np.concatenate([run.edges[1:], run.formulation.instants, run.sample_times(decision)])
    edges = joined(decision.mesh.cells, jumps)
    meshes[index] = replace(decision.mesh, cells=np.append(subdivide(edges, _FRACTIONS[:-1]), run.duration))
    iterate = held_to(on_meshes(found.iterate, meshes), found.input_sizes, Projector(problem), tuning.FIRST_RTOL)
    linearisation = Lineariser(problem, problem.states).without_cost(iterate)
    discretisation, shares = linearisation.discretisation, iterate.cost.gradient
    rows, of_criteria = multipliers._replace(target=0.0).rows(discretisation), shares
    if problem.target:
        of_criteria = multipliers.target * iterate.criterion.gradient / iterate.criterion.smooth
    adjoints = [[Adjoint() for _ in problem.scenarios] for _ in problem.runs]
    gradient = linearisation.gradient + by_adjoints(discretisation, iterate, adjoints, shares, of_criteria)
    factors = regulator_factors(linearisation, Scaling(linearisation, found.input_sizes, has_cost=False))
    swept = linearisation.qp.sweep_back(linearisation.qp.with_rows_added(gradient, rows), factors)

    times = meshes[index].cells
    values = np.zeros((len(times), problem.states))
    parts = zip(
        iterate.rollouts[index], shares, gram_gradients(iterate, of_criteria), discretisation.slots.states, strict=True
    )
    for rollout, share, gram_gradient, places in parts:
        values += swept[discretisation.frames[index].cells, places]
        values += Adjoint().costates(rollout, share, gram_gradient, tuning.FIRST_RTOL, times)
    by_cell = values[_PARTS * np.arange(len(edges) - 1)[:, None] + np.arange(_PARTS + 1)]
    after_jumps = edges[:-1].searchsorted(jumps[jumps < run.duration * (1 - 1e-12)] - 1e-12 * run.duration)
    by_cell[after_jumps, 0] = _TO_START @ by_cell[after_jumps, 1:]
    return Curve(edges * iterate.rollouts[index][0].time_scale, _TO_POWERS @ by_cell)
