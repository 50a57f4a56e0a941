"""The first iterate of a descent: a start's input as a spline, on a mesh that suits its motion."""

import functools
from dataclasses import replace

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.descent.first_projection import inside, rolled_out
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.problem.basis import Basis
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.growth import Spectrum
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.curves.signal import Signal
from casadi_fim.numerics.values.arrays import Array, Mask


def on_first_mesh(
    problem: Problem, run: Run, decision: Decision, sizes: Array, spectrum: Spectrum | None = None,
    tolerance: float = tuning.FIT_TOLERANCES[0],
) -> Decision:  # fmt: skip
    """The decision's given input on a mesh for a motion with that spectrum, and all of it inside the box."""
    given, duration = decision.input, run.duration
    least = tuning.MIN_PIECES * (2 if problem.inputs.has_bounds else 1)  # Bounds make for sharp switches.
    pieces = min(max(spectrum.pieces if spectrum else 0, least), tuning.MAX_FIRST_PIECES)
    even, values = np.arange(pieces + 1) / pieces * duration, functools.partial(sampled, given)
    if problem.order == 1:
        basis = Basis(np.array([0.0, duration]) if run.hold is None else run.hold, stepwise=True)
    else:
        basis = Basis(_own_knots(given, duration, _graded(even, spectrum.first_rate if spectrum else 0.0)))
    if not given.channels or given.coefficients.shape[:2] == (1, 1):
        coefficients = given.coefficients[0, :1].repeat(basis.size, axis=0)
    elif basis.stepwise:
        coefficients = basis.fit(values, given.breaks)
    else:
        basis, coefficients = basis.following(values, given.breaks, tolerance)
    # Where steps or knots are far enough apart already, cells between them add nothing.
    is_coarse = np.diff(basis.breaks).max() > 1.5 * duration / pieces
    mesh = Mesh.on(basis, joined(run.edges, even) if is_coarse else run.edges)
    if run.equations.uses_quadrature:
        mesh = replace(mesh, grid=joined(mesh.cells, decision.mesh.grid))
    return inside(problem, run, Decision(mesh, coefficients, decision.static, decision.times), sizes)


def _graded(breaks: Array, rate: float) -> Array:
    """A mode that dies out within a small part of a piece leaves a layer at each end, of the state and the costate."""
    count = min(int(np.log(max(rate * breaks[1] / tuning.LAYER, 1.0)) / np.log(2)), tuning.MAX_GRADES)
    if not count:
        return breaks
    widths = breaks[1] * 0.5 ** np.arange(1, count + 4)
    return np.sort(np.concatenate([breaks, widths, breaks[-1] - widths]))


def _own_knots(given: Curve, duration: float, otherwise: Array) -> Array:
    """An earlier result's input keeps its mesh. `Basis.signal` has added a time in its first and its last piece."""
    if isinstance(given, Signal) and given.interpolation == "cubic" and len(times := given.times) > tuning.MIN_PIECES:
        halves = np.array([times[0], times[-1], times[1] - times[:3:2].mean(), times[-2] - times[-3::2].mean()])
        if np.allclose(halves, [0, duration, 0, 0], rtol=0, atol=1e-12 * duration):
            return np.concatenate([[0.0], times[2:-2], [duration]])
    return otherwise


def first_iterate(
    given: Iterate, was_met: Mask, spectra: list[Spectrum], sizes: list[Array], project: Projector, max_growth: float
) -> Iterate:
    """From the user's. It meets the path constraints that `was_met`, if any mesh allows."""
    problem = given.problem
    for tolerance in tuning.FIT_TOLERANCES:
        parts = zip(problem.runs, given.decisions, sizes, spectra, strict=True)
        decisions = [on_first_mesh(problem, *part, tolerance) for part in parts]
        iterate = rolled_out(given, decisions, sizes, project, max_growth, spectra)
        if not was_met.any() or problem.order == 1 or Feasibility(iterate).is_kept_feasible[was_met].all():
            break
    return iterate
