"""A start for the same problem with other numbers: an earlier result, its meshes and its multipliers."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from casadi_fim.control.descent.candidate import Candidate, Duals
from casadi_fim.control.descent.first_projection import inside
from casadi_fim.control.linearisation.multipliers import RunMultipliers
from casadi_fim.control.problem.basis import Basis
from casadi_fim.control.problem.box import Box
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.problem import Problem
from casadi_fim.control.problem.run import Decision, Run
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.rollout import Rollout
from casadi_fim.control.starts.first_mesh import on_first_mesh
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.steady import by_name
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, finite_array, named_vector


def with_numbers(problem: Problem, parameters: Any, initial_state: Any, settings: Any) -> Problem:
    """Whatever is None stays as it was."""
    count = len(problem.experiments)
    parts = zip(
        problem.experiments,
        _for_each(initial_state, count, "initial_state"),
        _for_each(settings, count, "settings"),
        strict=True,
    )
    values = (
        problem.parameters
        if parameters is None
        else named_vector(parameters, "parameters", problem.model.parameter_names)
    )
    scenarios = (values,) if problem.is_nominal else problem.scenarios
    return replace(
        problem, parameters=values, scenarios=scenarios, experiments=tuple(_changed(*part) for part in parts)
    )


def _for_each(given: Any, count: int, name: str) -> list[Any]:
    """One value serves all experiments, and a list of them has one for each."""
    is_list = isinstance(given, list | tuple | np.ndarray) and len(given) > 0
    if not (
        is_list and all(entry is None or isinstance(entry, list | tuple | np.ndarray | Mapping) for entry in given)
    ):
        return [given] * count
    if count == 1 and isinstance(given, np.ndarray):  # A column.
        return [given]
    if len(given) != count:
        raise FimError(
            f"{name} lists {len(given)} values, but the result has {count} experiments. Give one, or one each."
        )
    return list(given)


def _changed(experiment: Experiment, initial_state: Any, settings: Any) -> Experiment:
    """What is given a number is no longer free."""
    if initial_state is None and settings is None:
        return experiment
    given = Experiment(
        initial_state=[] if initial_state is None else initial_state, duration=1, settings=by_name(settings, "settings")
    )
    if given.marks.states or given.marks.settings or getattr(given.initial_state, "free", None):
        raise FimError(
            "solve_again takes numbers, not Free. To choose something else as well, call optimize or design."
        )
    changed, marks = copy.copy(experiment), experiment.marks
    changed.settings = experiment.settings | given.settings
    changed.marks = replace(
        marks, settings={name: mark for name, mark in marks.settings.items() if name not in given.settings}
    )
    if initial_state is not None:
        changed.initial_state, changed.marks = given.initial_state, replace(changed.marks, states={})
    return changed


def shifted(found: Candidate, problem: Problem, shift: Any) -> tuple[Iterate, Duals | None]:
    """The result as a reference for that problem, `shift` earlier in time. It holds its last values from there on."""
    shortest = min(rollouts[0].time_scale * rollouts[0].run.duration for rollouts in found.iterate.rollouts)
    if (given := finite_array(shift, "shift")).size != 1 or not 0 <= given.item() <= shortest:
        raise FimError(f"shift must be one time between 0 and the duration, {shortest:g}, but is {shift!r:.60}.")
    smoothing, duals, rollouts, multipliers = found.iterate.smoothing, found.duals, [], []
    if problem.formulation.ramps:  # A sharp corner would hardly slide to its new place.
        smoothing = smoothing.wider()
    data = problem.formulation.data(smoothing.gauges, smoothing.softness)
    for index, (run, old, sizes) in enumerate(
        zip(problem.runs, found.iterate.rollouts, found.input_sizes, strict=True)
    ):
        own = given.item() / old[0].time_scale
        decision = _decision(problem, run, old[0], sizes, own)
        rollouts.append(
            [_reference(run, decision, *pair, data, own) for pair in zip(old, problem.scenarios, strict=True)]
        )
        if duals:
            multipliers.append(_multipliers(problem, run, decision, duals.multipliers.runs[index], own))
    if duals:
        hessian = duals.hessian if not given.item() else None
        duals = duals._replace(multipliers=duals.multipliers._replace(runs=multipliers), hessian=hessian)
    return Iterate(problem, rollouts, found.iterate.tolerance, smoothing), duals


def _decision(problem: Problem, run: Run, old: Rollout, sizes: Array, shift: float) -> Decision:
    before, choices = old.decision, run.choices
    static = np.where(choices.movable, before.static, choices.start)
    if before.given is not None:  # The result is the user's own start, which is on no mesh.
        return on_first_mesh(problem, run, replace(before, static=static, given=_earlier(before.given, shift)), sizes)
    mesh, coefficients = before.mesh, before.coefficients
    if shift and mesh.basis.stepwise:
        coefficients = before.input.at(mesh.basis.centres + shift)
        mesh = _with_cells(mesh, mesh.basis, joined(run.edges, _moved(mesh.cells, shift, mesh.basis.breaks)))
    elif shift:
        basis = Basis(np.array([0.0, run.duration])).with_breaks(_moved(mesh.basis.breaks, shift, np.empty(0)))
        coefficients = basis.fit(_earlier(before.input, shift).at, before.input.breaks - shift)
        mesh = _with_cells(mesh, basis, joined(run.edges, mesh.cells - shift))
    is_alike = np.array_equal(run.edges, old.run.edges) and np.array_equal(choices.movable, old.run.choices.movable)
    if not is_alike:  # A mesh caches what belongs to its run.
        mesh = replace(mesh, cells=joined(mesh.cells, run.edges))
    return inside(problem, run, Decision(mesh, coefficients, static, before.times), sizes)


def _moved(edges: Array, shift: float, kept: Array) -> Array:
    """Earlier by the shift, so that detail moves with what needed it. The time that this frees is cut evenly."""
    end, widest = edges[-1], np.diff(edges).max()
    tail = np.linspace(end - shift, end, int(np.ceil(shift / widest - 1e-6)) + 1)
    moved = np.concatenate([edges[:-1] - shift, tail])
    return joined(kept, moved) if len(kept) else moved[moved > 0]


def _with_cells(mesh: Mesh, basis: Basis, edges: Array) -> Mesh:
    """Itself if nothing changes, as then all that was derived from it serves again."""
    cells = joined(basis.breaks, edges)
    if basis is mesh.basis and len(cells) == len(mesh.cells) and np.allclose(cells, mesh.cells, rtol=1e-12, atol=0.0):
        return mesh
    later = basis.breaks[basis.breaks.searchsorted(mesh.feedback_times - 1e-9 * cells[-1])]
    return Mesh(basis, cells, cells, np.unique(later[later < cells[-1]]))


def _earlier(curve: Curve, shift: float) -> Curve:
    return Curve(curve.breaks - shift, curve.coefficients, curve.corners - shift) if shift else curve


def _reference(run: Run, decision: Decision, old: Rollout, parameters: Array, data: Array, shift: float) -> Rollout:
    constants, beginning = run.constants(parameters, decision.static, data), run.begin(parameters, decision.static)
    return Rollout(run, decision, constants, beginning, _earlier(old.state, shift), old.end, old.totals, np.empty(0))


def _multipliers(problem: Problem, run: Run, decision: Decision, old: RunMultipliers, shift: float) -> RunMultipliers:
    mesh, box = decision.mesh, Box.of(problem.inputs, run, decision)
    of_box = old.box if mesh.basis is old.mesh.basis else np.empty(0)
    if shift and len(of_box) == len(box.right_sides):
        of_box = of_box[box.rows_later_by(shift)]
    return RunMultipliers(mesh, of_box, old.paths_on(mesh, shift), old.ends)
