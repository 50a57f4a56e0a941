"""The numbers that may be chosen besides the input: settings, the duration, initial states and doses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.numerics.values.arrays import Array

_MIN_TIME_SCALE = 1e-6  # A duration of zero would stop the clock.


@dataclass(frozen=True)
class Layout:
    """One vector of numbers serves all experiments: the `constants`, by their place in k, the `states` and the `doses`.

    Where an experiment does not free one of them, or in the `padding` at the end, it stays at its start.
    """

    constants: tuple[int, ...]
    states: tuple[int, ...]
    doses: tuple[int, ...]
    padding: int

    @staticmethod
    def of(setups: Sequence[Setup], window: int) -> "Layout":
        """`window` counts the input's coefficients in a stage, whose last two places free sample times take over."""
        marks = [setup.free for setup in setups]
        states = sorted({index for free in marks for index in free.states})
        doses = sorted({index for free in marks for index in free.doses})
        padding = max(2 - window, 0) * any(free.sample_times for free in marks)
        return Layout(chosen_constants(setups), tuple(states), tuple(doses), padding)

    def __len__(self) -> int:
        return len(self.constants) + len(self.states) + len(self.doses) + self.padding


def chosen_constants(setups: Sequence[Setup]) -> tuple[int, ...]:
    """The places in k of the settings that some experiment frees, and of the time scale."""
    model, marks = setups[0].model, [setup.free for setup in setups]
    first = len(model.parameter_names)
    constants = sorted({first + index for free in marks for index in free.settings})
    return (*constants, *[first + len(model.setting_names)] * any(free.duration for free in marks))


class Choices:
    """One experiment's numbers. `settings`, `states` and `doses` map a place in the setup to a place among them."""

    def __init__(self, setup: Setup, layout: Layout) -> None:
        free, first, count = setup.free, len(setup.model.parameter_names), len(layout.constants)
        self.settings = {index: layout.constants.index(first + index) for index in free.settings}
        self.states = {index: count + layout.states.index(index) for index in free.states}
        self.doses = {index: count + len(layout.states) + layout.doses.index(index) for index in free.doses}
        self.time_scale = count - 1 if free.duration else None
        marks = {place: free.settings[index] for index, place in self.settings.items()}
        marks |= {place: free.states[index] for index, place in self.states.items()}
        marks |= {place: free.doses[index] for index, place in self.doses.items()}
        if free.duration:
            low, high = (end / setup.duration for end in (free.duration.low, free.duration.high))
            marks[count - 1] = Free(1.0, max(low, _MIN_TIME_SCALE), high)
        self.start, self.low, self.high = np.zeros((3, len(layout)))
        for place, mark in marks.items():
            self.start[place], self.low[place], self.high[place] = mark.start, mark.low, mark.high
        self.movable = self.low < self.high
        ranges = ((self.high - self.low) / 2).tolist()
        # Half of each range, and that or else the start's size.
        self.scales = (
            ranges,
            [
                (each if each < np.inf else abs(start)) or 1.0
                for each, start in zip(ranges, self.start.tolist(), strict=True)
            ],
        )
        self.key = (self.low.tobytes(), self.high.tobytes())  # Equal for the same ranges.
        self.any_movable = bool(self.movable.any())

    def time_scale_of(self, static: Array) -> float:
        return 1.0 if self.time_scale is None else float(static[self.time_scale])

    @staticmethod
    def values(places: dict[int, int], static: Array) -> dict[int, float]:
        return {index: float(static[place]) for index, place in places.items()}
