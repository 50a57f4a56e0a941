"""Running a model forward."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.experiment import Experiment, checked_parameters, input_curve
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sampler import require_finite_outputs
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.errors import FimError
from casadi_fim.numerics.arrays import Array, finite_array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import Pass, Schedule


class Trajectory:
    """A model's motion. Each method gives (channels,) for a number and (len(t), channels) for an array."""

    def __init__(self, model: Model, parameters: Array, state: Curve, input: Curve) -> None:
        self.model, self.parameters = model, parameters
        self.duration = float(state.breaks[-1])
        self._state, self._input = state, input

    def state(self, t: Any) -> Array:
        return self._state(self._within(t))

    def input(self, t: Any) -> Array:
        return self._input(self._within(t))

    def output(self, t: Any) -> Array:
        times = self._within(t)
        flat = times.ravel()
        outputs = extend(self.model, 0).outputs(flat, self._state.at(flat), self._input.at(flat), self.parameters)[0]
        require_finite_outputs(flat, outputs)
        return outputs.reshape(*times.shape, outputs.shape[1])

    def _within(self, t: Any) -> Array:
        times = finite_array(t, "t")
        # Some slack, for the adaptive integrators that look a little past the end.
        if len(outside := times[np.abs(times - self.duration / 2) > self.duration * 0.501]):
            raise FimError(f"The trajectory runs from t = 0 to {self.duration:g}, so has no value at {outside[0]:g}.")
        return times

    def __repr__(self) -> str:
        return f"<Trajectory of {', '.join(self.model.state_names)} from t = 0 to {self.duration:g}>"


def simulate(model: Model, parameters: Any, experiment: Experiment) -> Trajectory:
    """The model's motion under the experiment, as `.state(t)`, `.input(t)` and `.output(t)`."""
    values = checked_parameters(model, parameters, experiment)
    plain, curve = extend(model, 0), input_curve(model, experiment)
    start = plain.start(experiment, values)
    schedule = Schedule.across(0.0, experiment.duration, [curve])
    task = Pass(schedule, start, [curve], values, TIGHT_TOLERANCE, stored=len(start))
    return Trajectory(model, values, Integrator(plain.kernel, plain.sizes(start, values)).run(task).curve, curve)
