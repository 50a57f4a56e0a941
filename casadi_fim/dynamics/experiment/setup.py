"""An experiment on a particular model: checked against it, with every name resolved to a position."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment, input_curve
from casadi_fim.dynamics.experiment.doses import Dose, onto_doses
from casadi_fim.dynamics.experiment.formula import Derivatives, Differentiable, Formula, Given, labels_in, replaced
from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.dynamics.experiment.settling import settle
from casadi_fim.dynamics.experiment.steady import Steady
from casadi_fim.dynamics.model import Model, constant_names, require_model
from casadi_fim.dynamics.sensitivity import ExtendedModel
from casadi_fim.errors import FimError, IntegrationError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import stretched
from casadi_fim.numerics.passes import Schedule
from casadi_fim.numerics.values.arrays import Array, Mask, named_vector, read_only
from casadi_fim.numerics.values.labels import named, require_known


@dataclass(frozen=True)
class Choices:
    """The `Free` marks, by position among the model's states and settings and the setup's doses."""

    states: dict[int, Free]
    settings: dict[int, Free]
    doses: dict[int, Free]
    duration: Free | None
    sample_times: Free | None

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Setup:
    """The constants c are the parameters, followed by the settings. Doses are in the order of their times."""

    def __init__(self, model: Model, experiment: Experiment) -> None:
        require_model(model)
        if not isinstance(experiment, Experiment):
            raise FimError(f"The third argument must be a casadi_fim.Experiment, but is {type(experiment).__name__}.")
        self.model, self.experiment, self.duration = model, experiment, experiment.duration
        self._resolve_start(experiment.initial_state)
        self.input = input_curve(model, experiment)
        self.settings = named_vector(experiment.settings, "The experiment's settings", model.setting_names)

        self._dose_order = sorted(range(len(experiment.doses)), key=lambda index: experiment.doses[index].time)
        doses = [experiment.doses[index] for index in self._dose_order]
        self.dose_times = np.array([min(dose.time, self.duration) for dose in doses], dtype=float)
        self.dose_states = np.array([self._dosed_state(dose) for dose in doses], dtype=np.intp)
        self._amounts = Differentiable([dose.amount for dose in doses], constant_names(model), "A dose's amount")
        self.sample_times = None if experiment.sample_times is None else self.on_doses(experiment.sample_times)

        marks = experiment.marks
        self.free = Choices(
            {self._states[row]: mark for row, mark in (self.steady.free if self.steady else marks.states).items()},
            {model.setting_names.index(name): mark for name, mark in marks.settings.items()},
            {index: dose.free for index, dose in enumerate(doses) if dose.free},
            marks.duration,
            marks.sample_times,
        )

    def _resolve_start(self, start: Given | Steady) -> None:
        """`_states` are those that are given outright, in the user's order, and `_given` their values."""
        model, names = self.model, constant_names(self.model)
        self.steady = start if isinstance(start, Steady) else None
        if not isinstance(start, Steady):
            rows = self._rows(start, "initial_state")
            self._states, self._given = np.argsort(rows).tolist(), Differentiable([start], names, "initial_state")
            return
        self._guess: Callable[[Array, int, int], Derivatives]
        if isinstance(guess := start.guess, Steady):
            earlier = Experiment(initial_state=guess, duration=1, settings=self.experiment.settings)
            self._guess = Setup(model, earlier).start
        else:
            self._guess = Differentiable([guess], names, "Steady's guess", self._rows(guess, "Steady's guess"))
        require_known(list(start.settings), model.setting_names, "Steady's settings")
        self._held = {names.index(name): value for name, value in start.settings.items()}
        self._steady_input = input_curve(model, Experiment(initial_state=[], duration=1, input=start.input))(0.0)
        reset = labels.names if (labels := labels_in(start.reset)) else ()
        require_known(reset, model.state_names, "Steady's reset")
        self._states = [model.state_names.index(name) for name in reset]
        self._given = Differentiable([start.reset], names, "Steady's reset")

    def _rows(self, given: Given, name: str) -> list[int]:
        """Where each state stands in `given`."""
        states = self.model.state_names
        positions = labels.positions(states, name) if (labels := labels_in(given)) else None
        if len(given) != len(states):
            raise FimError(f"{name} must have {len(states)} values ({', '.join(states)}), but has {len(given)}.")
        return positions or list(range(len(states)))

    def _dosed_state(self, dose: Dose) -> int:
        names = self.model.state_names
        if dose.state not in (*names, *range(len(names))):
            raise FimError(f"The dose at t = {dose.time:g} goes to {dose.state!r}, but the states are {list(names)}.")
        return dose.state if isinstance(dose.state, int) else names.index(dose.state)

    @property
    def start_varies(self) -> bool:
        """Whether the initial state may depend on the constants."""
        return isinstance(self.experiment.initial_state, Formula | Steady)

    def constants(self, parameters: Array) -> Array:
        return np.concatenate([parameters, self.settings])

    def start(self, constants: Array, order: int = 0, count: int | None = None) -> Derivatives:
        """The state before any dose at t = 0, with derivatives in the first `count` constants: all by default."""
        count = len(constants) if count is None else count
        if self.steady is None:
            start = Derivatives.of_numbers(np.zeros(len(self._states)), count, order)
        else:
            held, positions = np.array(constants), [index for index in self._held if index < count]
            held[list(self._held)] = list(self._held.values())
            start = settle(self.model, self._guess(held, order, count), self._steady_input, held, order)
            start.first[:, positions * (order > 0)] = 0.0
            start.second[:, positions * (order > 1)] = start.second[:, :, positions * (order > 1)] = 0.0
        for whole, part in zip(start, self._given(constants, order, count), strict=True):
            whole[self._states] = part
        return start

    def dose_amounts(self, constants: Array, order: int = 0, count: int | None = None) -> Derivatives:
        """Likewise."""
        return self._amounts(constants, order, len(constants) if count is None else count)

    @functools.cached_property
    def seeded(self) -> Mask:
        """(states, parameters): those that each state's start or doses may hold."""
        seeded = np.full((len(self.model.state_names), len(self.model.parameter_names)), self.steady is not None)
        seeded[self._states] = self._given.pattern(seeded.shape[1])
        np.logical_or.at(seeded, self.dose_states, self._amounts.pattern(seeded.shape[1]))
        return seeded

    def each_dose(self, constants: Array, order: int = 0, count: int | None = None) -> list[Derivatives]:
        """What each adds to the whole state."""
        amounts, units = self.dose_amounts(constants, order, count), np.eye(len(self.model.state_names))
        return [
            Derivatives(*(np.multiply.outer(units[state], part[k]) for part in amounts))
            for k, state in enumerate(self.dose_states)
        ]

    def extended_doses(self, extended: ExtendedModel, constants: Array) -> Array:
        """A row for each, of what it adds to the extended state."""
        doses = self.each_dose(constants, extended.order, len(self.model.parameter_names)) if self._dose_order else []
        return np.reshape([extended.pack(*dose) for dose in doses], (len(doses), extended.state.numel()))

    def schedule(self, span: tuple[float, float] | None = None) -> Schedule:
        return Schedule.across(*(span or (0.0, self.duration)), [self.input]).restarting_at(self.dose_times)

    def jumps(self, schedule: Schedule, doses: Array) -> Array | None:
        """For a pass, from a row for each dose. One at the schedule's end is left for whatever follows it."""
        inside = (self.dose_times >= schedule.edges[0]) & (self.dose_times < schedule.edges[-1])
        if not inside.any():
            return None
        if not np.isfinite(doses[inside]).all():
            raise IntegrationError("A dose's amount or its derivative is NaN or infinite. Check its formula.")
        jumps = np.zeros((len(schedule.edges) - 1, doses.shape[1]))
        np.add.at(jumps, schedule.edges.searchsorted(self.dose_times[inside]), doses[inside])
        return jumps

    def on_doses(self, times: Array) -> Array:
        """With the times that only rounding puts after a dose moved onto it, so that they count as before it."""
        return onto_doses(times, self.dose_times, self.duration)

    def chosen(
        self,
        *,
        input: Curve | None = None,
        states: Mapping[int, float] | None = None,
        settings: Mapping[int, float] | None = None,
        doses: Mapping[int, float] | None = None,
        duration: float | None = None,
        sample_times: Array | None = None,
    ) -> Experiment:
        """The experiment with these values, keyed as in `free`, and with no marks.

        The `input` and `sample_times` given are in the new time. With a new `duration`, all other times stretch.
        """
        old, names = self.experiment, self.model.setting_names
        duration = self.duration if duration is None else float(duration)
        factor = duration / self.duration
        if input is None and old.input is not None:
            input = self.input if factor == 1 else stretched(self.input, factor)
        if sample_times is None and self.sample_times is not None:
            sample_times = self.sample_times * factor
        amounts = {self._dose_order[index]: amount for index, amount in (doses or {}).items()}
        return Experiment(
            initial_state=self._chosen_start({self._states.index(i): value for i, value in (states or {}).items()}),
            duration=duration,
            input=input,
            sample_times=sample_times,
            settings=old.settings | {names[index]: value for index, value in (settings or {}).items()},
            doses=[Dose(d.time * factor, d.state, amounts.get(i, d.amount)) for i, d in enumerate(old.doses)],
        )

    def _chosen_start(self, values: dict[int, float]) -> Any:
        if self.steady is not None:
            steady = copy.copy(self.steady)
            steady.reset, steady.free = replaced(steady.reset, values), {}
            return steady
        start = replaced(self.experiment.initial_state, values)
        if isinstance(start, Formula):
            return start
        return named(read_only(np.asarray(start)[np.argsort(self._states)]), self.model.state_names)
