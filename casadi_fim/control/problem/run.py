"""One experiment of a problem, and a decision for it: a value for everything that may be chosen."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.control.problem.choices import Choices, Layout
from casadi_fim.control.problem.equations import Equations
from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.mesh import Mesh, joined
from casadi_fim.control.problem.timetable import Timetable
from casadi_fim.control.terms.constraints import AT, AT_THE_END
from casadi_fim.control.terms.formulation import Formulation
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.numerics.cells.collocation import NODES
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.passes import NO_TIMES
from casadi_fim.numerics.values.arrays import Array, Indices
from casadi_fim.numerics.values.times import union


@dataclass(frozen=True, eq=False)
class Decision:
    """`coefficients` are the chosen inputs', on the mesh's basis. `times` are the sample times, if any are free.

    All times are the solver's, which runs to the duration that the experiment started with.
    """

    mesh: Mesh
    coefficients: Array
    static: Array
    times: Array
    given: Curve | None = None  # The user's own input, while that is on no mesh.

    @functools.cached_property
    def input(self) -> Curve:
        return self.given or self.mesh.basis.curve(self.coefficients)

    @functools.cached_property
    def unknowns(self) -> Array:
        return np.concatenate([self.static, self.coefficients.ravel(), self.times])

    def with_unknowns(self, unknowns: Array) -> "Decision":
        first, last = len(self.static), len(unknowns) - len(self.times)
        other = Decision(
            self.mesh, unknowns[first:last].reshape(self.coefficients.shape), unknowns[:first], unknowns[last:]
        )
        vars(other)["unknowns"] = unknowns
        return other


class Run:
    """`hold` has the edges of the steps, with both ends. `known` are the curves that make up w."""

    def __init__(
        self,
        setup: Setup,
        layout: Layout,
        equations: Equations,
        chosen: Indices,
        known: list[Curve],
        hold: Array | None,
    ) -> None:
        self.setup, self.equations, self.known, self.hold = setup, equations, known, hold
        self.duration, self.choices, self._chosen = setup.duration, Choices(setup, layout), chosen
        self.start_input = select(setup.input, chosen)
        self.free_times = setup.free.sample_times if equations.is_sampled else None
        self._layout, self._beginnings = layout, dict[bytes, Beginning]()

    def take_times(self, formulation: Formulation, scenarios: Sequence[Array], longest: float) -> None:
        """Finds the `timetable`, if the terms need one. `edges` are then the times at which any cells have to end."""
        self.formulation, self.edges = formulation, self.corners
        self.timetable: Timetable | None = None
        if (landmarks := self.equations.landmarks) is None and not formulation.instants:
            return
        constants = [self.constants(parameters, self.choices.start) for parameters in scenarios]
        found = [landmarks.between(0.0, self.duration, own) for own in constants] if landmarks else []
        exact = self.corners if self.hold is None else joined(self.corners, self.hold)
        generator, equations = np.random.default_rng(0), self.equations
        x, v = (generator.uniform(0.5, 1.0, size) for size in (equations.states, len(self._chosen)))

        def values_at(times: Array) -> Array:
            known = self.known_at(times)
            return np.hstack([equations.values(times, x, v, k, known)[0][:, equations.columns.path] for k in constants])

        self.timetable = Timetable(exact, formulation.instants, np.concatenate([[], *found]), values_at, longest)
        self.edges = joined(self.corners, self.timetable.edges)

    def clock(self, mesh: Mesh) -> Array:
        """When to read the terms, for the mesh's points."""
        return mesh.points if self.timetable is None else self.timetable.clock(mesh.points, mesh.point_centres)

    def final_nodes(self, mesh: Mesh) -> list[int]:
        """Among the mesh's nodes, that of each final cost and then of each final constraint."""
        if "final nodes" not in mesh.cache:
            formulation = self.formulation
            listed = [
                *formulation.cost_times,
                *(c.times for c in formulation.constraints if c.kind in (AT, AT_THE_END)),
            ]
            mesh.cache["final nodes"] = [self._node_at(mesh, times) for times in listed]
        return mesh.cache["final nodes"]

    def _node_at(self, mesh: Mesh, times: tuple[float, ...]) -> int:
        if not times:
            return NODES * len(mesh.cells) - 1
        cell = int(np.abs(mesh.cells - times[0]).argmin())
        is_dosed = (np.abs(self.setup.dose_times - mesh.cells[cell]) < 1e-9 * self.duration).any()
        return NODES * cell - int(is_dosed and cell > 0)  # As for a sample, the state is that before a dose.

    def sample_times(self, decision: Decision) -> Array:
        if self.free_times:
            return decision.times
        return self.setup.sample_times if self.equations.is_sampled else NO_TIMES  # type: ignore[return-value]

    @functools.cached_property
    def corners(self) -> Array:
        """The times, with both ends, at which the motion or a term has a corner whatever the decision."""
        times = union([0.0, self.duration], self.setup.dose_times, *(curve.corners for curve in self.known))
        return times[(times >= 0) & (times <= self.duration)]

    @functools.cached_property
    def is_smooth_and_autonomous(self) -> bool:
        return all(curve.coefficients.shape[:2] == (1, 1) for curve in self.known) and (
            self.equations.is_smooth_and_autonomous
        )

    def known_at(self, times: Array) -> Array:
        parts = [sampled(curve, times) for curve in self.known]
        return np.concatenate(parts, axis=1) if parts else np.empty((len(times), 0))

    def constants(self, parameters: Array, static: Array, data: ArrayLike | None = None) -> Array:
        """k. The `data` are the formulation's, by default with nothing gauged."""
        data = self.formulation.data((), 1.0) if data is None else data
        constants = np.concatenate([parameters, self.setup.settings, [self.choices.time_scale_of(static)], data])
        for index, place in self.choices.settings.items():
            constants[len(parameters) + index] = static[place]
        return constants

    def begin(self, parameters: Array, static: Array) -> Beginning:
        """With the slopes in the numbers."""
        is_moved = self.choices.settings or self.choices.states or self.choices.doses
        if is_moved or (key := parameters.tobytes()) not in self._beginnings:
            self._beginnings[key := parameters.tobytes()] = self._begin(parameters, static)
        return self._beginnings[key]

    def _begin(self, parameters: Array, static: Array) -> Beginning:
        choices, constants = self.choices, self.constants(parameters, static)[: self.equations.model_constants]
        found = self.equations.extension.begin(self.setup, constants, bool(choices.settings))
        if not len(static):
            return found._replace(
                state_slopes=np.empty((len(found.state), 0)), dose_slopes=np.empty((*found.doses.shape, 0))
            )
        state, doses = found.state.copy(), found.doses.copy()
        state_slopes, dose_slopes = np.zeros((*state.shape, len(static))), np.zeros((*doses.shape, len(static)))
        for index, place in choices.settings.items():
            state_slopes[:, place] = found.state_slopes[:, len(parameters) + index]
            dose_slopes[:, :, place] = found.dose_slopes[:, :, len(parameters) + index]
        for index, place in choices.states.items():
            state[index], state_slopes[index, place] = static[place], 1.0
        for index, place in choices.doses.items():
            dosed = self.setup.dose_states[index]
            doses[index, dosed], dose_slopes[index, dosed, place] = static[place], 1.0
        return Beginning(state, doses, state_slopes * choices.movable, dose_slopes * choices.movable, found.gram)

    def experiment(self, decision: Decision, input: Curve | None) -> Experiment:
        """The decision in real time, under an input that is in real time already."""
        choices, static = self.choices, decision.static
        time_scale = choices.time_scale_of(static)
        return self.setup.chosen(
            input=input,
            states=choices.values(choices.states, static),
            settings=choices.values(choices.settings, static),
            doses=choices.values(choices.doses, static),
            duration=self.duration * time_scale,
            sample_times=decision.times * time_scale if self.free_times else None,
        )


def select(curve: Curve, channels: Indices) -> Curve:
    if len(channels) == curve.channels:
        return curve
    if not len(channels):
        return Curve.constant(np.empty(0), curve.breaks[-1])
    return Curve(curve.breaks, curve.coefficients[:, :, channels], curve.corners)
