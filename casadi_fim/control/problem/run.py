"""One experiment of a problem, and a plan for it: a value for everything that may be chosen."""

import functools
from dataclasses import dataclass

import numpy as np

from casadi_fim.control.problem.choices import Choices, Layout
from casadi_fim.control.problem.equations import Equations
from casadi_fim.control.problem.extension import Beginning
from casadi_fim.control.problem.mesh import Mesh
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Plan:
    """`coefficients` are the chosen inputs', on the mesh's basis. `times` are the sample times, if any are free.

    All times are the solver's, which runs to the duration that the experiment started with.
    """

    mesh: Mesh
    coefficients: Array
    numbers: Array
    times: Array
    given: Curve | None = None  # The user's own input, while that is on no mesh.

    @functools.cached_property
    def input(self) -> Curve:
        return self.given or self.mesh.basis.curve(self.coefficients)

    @functools.cached_property
    def unknowns(self) -> Array:
        return np.concatenate([self.numbers, self.coefficients.ravel(), self.times])

    def with_unknowns(self, unknowns: Array) -> "Plan":
        first, last = len(self.numbers), len(unknowns) - len(self.times)
        return Plan(self.mesh, unknowns[first:last].reshape(self.coefficients.shape), unknowns[:first], unknowns[last:])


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

    def sample_times(self, plan: Plan) -> Array:
        if self.free_times:
            return plan.times
        return self.setup.sample_times if self.equations.is_sampled else np.empty(0)  # type: ignore[return-value]

    @functools.cached_property
    def corners(self) -> Array:
        """The times, with both ends, at which the motion or a term has a corner whatever the plan."""
        times = np.concatenate([[0.0, self.duration], self.setup.dose_times, *(c.corners for c in self.known)])
        return np.unique(times.clip(0, self.duration))

    def known_at(self, times: Array) -> Array:
        return np.concatenate([np.empty((len(times), 0)), *(curve.at(times) for curve in self.known)], axis=1)

    def constants(self, parameters: Array, numbers: Array) -> Array:
        """k."""
        constants = np.concatenate([parameters, self.setup.settings, [self.choices.stretch_of(numbers)]])
        for index, place in self.choices.settings.items():
            constants[len(parameters) + index] = numbers[place]
        return constants

    def begin(self, parameters: Array, numbers: Array) -> Beginning:
        """With the slopes in the numbers."""
        if self.choices.movable.any() or (key := parameters.tobytes()) not in self._beginnings:
            self._beginnings[key := parameters.tobytes()] = self._begin(parameters, numbers)
        return self._beginnings[key]

    def _begin(self, parameters: Array, numbers: Array) -> Beginning:
        choices, constants = self.choices, self.constants(parameters, numbers)[:-1]
        found = self.equations.extension.begin(self.setup, constants, bool(choices.settings))
        state, doses = found.state.copy(), found.doses.copy()
        state_slopes, dose_slopes = np.zeros((*state.shape, len(numbers))), np.zeros((*doses.shape, len(numbers)))
        for index, place in choices.settings.items():
            state_slopes[:, place] = found.state_slopes[:, len(parameters) + index]
            dose_slopes[:, :, place] = found.dose_slopes[:, :, len(parameters) + index]
        for index, place in choices.states.items():
            state[index], state_slopes[index, place] = numbers[place], 1.0
        for index, place in choices.doses.items():
            dosed = self.setup.dose_states[index]
            doses[index, dosed], dose_slopes[index, dosed, place] = numbers[place], 1.0
        return Beginning(state, doses, state_slopes * choices.movable, dose_slopes * choices.movable, found.gram)

    def experiment(self, plan: Plan, input: Curve | None) -> Experiment:
        """The plan in real time, under an input that is in real time already."""
        choices, numbers = self.choices, plan.numbers
        stretch = choices.stretch_of(numbers)
        return self.setup.chosen(
            input=input,
            states=choices.values(choices.states, numbers),
            settings=choices.values(choices.settings, numbers),
            doses=choices.values(choices.doses, numbers),
            duration=self.duration * stretch,
            sample_times=plan.times * stretch if self.free_times else None,
        )


def select(curve: Curve, channels: Indices) -> Curve:
    if len(channels) == curve.channels:
        return curve
    if not len(channels):
        return Curve.constant(np.empty(0), curve.breaks[-1])
    return Curve(curve.breaks, curve.coefficients[:, :, channels], curve.corners)
