"""What is done to the system: its start, its settings, its input and doses, and when it is measured."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.dynamics.experiment.doses import Dose
from casadi_fim.dynamics.experiment.formula import with_marks
from casadi_fim.dynamics.experiment.free import Free, fitted_times, joined_times, start_and_mark
from casadi_fim.dynamics.experiment.steady import StateLike, Steady, by_name, setting_values
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import as_curve, in_order
from casadi_fim.numerics.values.aliases import MaybeNone, TimeFunctions
from casadi_fim.numerics.values.arrays import Array, flat_array, positive_number, read_only, require_length
from casadi_fim.numerics.values.sizes import DOSES, SAMPLE_TIMES

SampleTimes: TypeAlias = ArrayLike | Free | list[Any]  # A list may mix numbers and Free marks.


@dataclass(frozen=True)
class Marks:
    """The `Free` marks of an experiment, but for those on its doses and its steady start, which keep their own."""

    states: dict[int, Free] = field(default_factory=dict)  # By position in `initial_state`.
    settings: dict[str, Free] = field(default_factory=dict)
    duration: Free | None = None
    sample_times: Free | None = None


class Experiment:
    """A run from t = 0 to `duration`.

    `initial_state` holds numbers or expressions in the model's parameters and settings, or is a `Steady`. `input` is a
    constant, a function of time or a `Signal`; None is zero. A function is sampled here, once, and `.input` is then
    that stored curve. Both may be dicts by name, as `settings` is. `doses` is a list of `Dose`.
    Without `sample_times`, information is an integral over time; with them, it is the sum over the samples.

    Where a `Free` is given, the attribute holds its start.
    """

    def __init__(
        self,
        *,
        initial_state: StateLike | Steady,
        duration: float | Free,
        input: TimeFunctions | None = None,
        sample_times: SampleTimes | None = None,
        settings: Mapping[str, float | Free] | None = None,
        doses: Dose | Sequence[Dose] | None = None,
    ) -> None:
        start, states = (
            (initial_state, {}) if isinstance(initial_state, Steady) else with_marks(initial_state, "initial_state")
        )
        self.initial_state: Array | Any = start  # Or a Formula or a Steady, if that was given.
        length, free_duration = start_and_mark(duration, "duration")
        self.duration = positive_number(length, "duration")
        given = {
            key: start_and_mark(value, f"The setting {key}") for key, value in by_name(settings, "settings").items()
        }
        self.settings = setting_values({key: value for key, (value, _) in given.items()}, "settings")
        self.marks = Marks(
            states,
            {key: mark for key, (_, mark) in given.items() if mark},
            free_duration and Free(self.duration, max(free_duration.low, 0.0), free_duration.high),
        )
        self.input: Curve | MaybeNone = None if input is None else as_curve(input, self.duration, "input")
        self.doses = _doses(doses, self.duration)
        self._sample_at(sample_times)

    def _sample_at(self, given: Any) -> None:
        require_length(given, SAMPLE_TIMES, "sample_times")
        if isinstance(given, list | tuple) and Free in set(map(type, given)):
            given = joined_times(list(given))
        mark = given if isinstance(given, Free) else None
        times = None if given is None else _sample_times(mark.start if mark else given, self.duration)
        self.sample_times: Array | MaybeNone = times
        longest = self.marks.duration.high if self.marks.duration else self.duration
        self.marks = replace(self.marks, sample_times=mark and fitted_times(mark, longest))

    def with_input(self, input: TimeFunctions | None) -> "Experiment":
        """The same experiment under another input."""
        changed = copy.copy(self)
        changed.input = None if input is None else as_curve(input, self.duration, "input")
        return changed

    def with_sample_times(self, sample_times: SampleTimes | None) -> "Experiment":
        """The same experiment, measured at other times, or throughout for None."""
        changed = copy.copy(self)
        changed._sample_at(sample_times)
        return changed

    def __repr__(self) -> str:
        parts = [f"from {self.initial_state} for {self.duration:g}"]
        parts += [f"{name} = {value:g}" for name, value in self.settings.items()]
        parts += [f"input {self.input}", *[f"{len(self.doses)} doses"] * bool(self.doses)]
        parts += ["no sample times" if self.sample_times is None else f"{len(self.sample_times)} samples"]
        return f"<Experiment: {', '.join(parts)}>"


Experiments: TypeAlias = Experiment | Sequence[Experiment]


def _doses(given: Any, duration: float) -> tuple[Dose, ...]:
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    DOSES.check(len(listed), "doses")
    for dose in listed:
        if not isinstance(dose, Dose):
            raise FimError(f"doses must be a list of casadi_fim.Dose, but holds {dose!r:.60}.")
        if dose.time > duration * (1 + 1e-9):
            raise FimError(
                f"The dose at t = {dose.time:g} is past the end of the experiment, whose duration is {duration:g}. "
                "Leave it out, or lengthen the experiment."
            )
    return tuple(listed)


def _sample_times(given: Any, duration: float) -> Array:
    times = flat_array(given, "sample_times")
    if not len(times):
        raise FimError("sample_times is empty; give at least one time, or None to measure throughout.")
    if len(backward := np.flatnonzero(np.diff(times) < 0)):
        k = backward[0] + 1
        raise FimError(f"sample_times must not decrease, but {times[k]:g} at index {k} follows {times[k - 1]:g}.")
    if times[0] < -1e-9 * duration or times[-1] > duration * (1 + 1e-9):
        raise FimError(
            f"sample_times must lie between 0 and the duration, {duration:g}, "
            f"but run from {times[0]:g} to {times[-1]:g}."
        )
    return read_only(times.clip(0.0, duration))


def experiment_list(given: Any) -> list[Experiment]:
    """From one experiment or several. `Setup` checks each."""
    if isinstance(given, list | tuple) and not given:
        raise FimError("The list of experiments is empty; give at least one.")
    return list(given) if isinstance(given, list | tuple) else [given]


def input_curve(model: Model, experiment: Experiment) -> Curve:
    """The experiment's input, with a channel for each of the model's. One constant serves them all."""
    count = len(model.input_names)
    if experiment.input is None:
        return Curve.constant(np.zeros(count), experiment.duration)
    curve = in_order(experiment.input, model.input_names, "input")
    if curve.channels == count:
        return curve
    if curve.coefficients.size == 1 and (count or not curve.coefficients.any()):
        return Curve.constant(np.full(count, curve.coefficients.item()), experiment.duration)
    is_constant = curve.coefficients.size == curve.channels
    raise FimError(
        f"The model has {count} inputs ({', '.join(model.input_names) or 'none'}), "
        f"but the experiment's input has {curve.channels} channels."
        + " If those numbers are samples in time, pass Signal(times, values)."
        * (is_constant and count > 0)
    )
