"""Running a model forward."""

import functools
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.doses import onto_doses
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.integration import integrator_for, output_checks, require_finite_outputs
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.replayed import ReplayedCurve
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE, Integrator
from casadi_fim.numerics.passes import Outcome, Pass
from casadi_fim.numerics.values.aliases import MaybeNone, Values
from casadi_fim.numerics.values.arrays import Array, named_vector
from casadi_fim.numerics.values.labels import NamedArray, named
from casadi_fim.numerics.values.times import times_within

# The input's pieces times the states. A piece can take dozens of steps, so a longer motion could take gigabytes.
_MOST_KEPT = 400_000


class Trajectory:
    """A model's motion. Each method gives (channels,) for a number and (len(t), channels) for an array.

    These answer by name too, as in `trajectory.output(t)["level"]`. At a dose's time, the value is that just before it.
    """

    def __init__(
        self,
        model: Model,
        parameters: Array,
        state: Curve,
        input: Curve,
        settings: Array | None = None,
        doses: tuple[Array, Array] | None = None,
        sample_times: Array | None = None,
    ) -> None:
        """`doses` are their ascending times, and the state before any at t = 0."""
        self.model, self.parameters = model, named(np.asarray(parameters), model.parameter_names)
        self.settings = named(np.empty(0) if settings is None else settings, model.setting_names)
        self.duration = float(state.breaks[-1])
        self.dose_times, self._start = doses or (np.empty(0), np.empty(0))
        self.sample_times: Array | MaybeNone = sample_times
        self._state, self._input = state, input

    @staticmethod
    def of(setup: Setup, parameters: Array, state: Curve, input: Curve | None = None) -> "Trajectory":
        doses = (setup.dose_times, setup.start(setup.constants(parameters)).value) if len(setup.dose_times) else None
        return Trajectory(
            setup.model, parameters, state, input or setup.input, setup.settings, doses, setup.sample_times
        )

    def state(self, t: ArrayLike) -> NamedArray:
        times = self._within(t)
        return _shaped(self._states(times.ravel()), times, self.model.state_names)

    def input(self, t: ArrayLike) -> NamedArray:
        return named(self._input(self._within(t)), self.model.input_names)

    def output(self, t: ArrayLike) -> NamedArray:
        times = self._within(t)
        flat, constants = times.ravel(), np.concatenate([self.parameters, self.settings])
        point = (self._states(flat), self._input.at(flat), constants)
        outputs = extend(self.model, 0).outputs(flat, *point)[0]
        require_finite_outputs(flat, outputs)
        if checks := output_checks(self.model, differentiated=False):
            checks.require_real(flat, *point, peaks=self._peaks)
        return _shaped(outputs, times, self.model.output_names)

    @functools.cached_property
    def _peaks(self) -> Array:
        return self._state.peaks()

    def _states(self, times: Array) -> Array:
        if not len(self.dose_times):
            return self._state.at(times)
        states = self._state.at(np.where(np.isin(times, self.dose_times), np.nextafter(times, -np.inf), times))
        states[times <= 0] = self._start
        return states

    def _within(self, t: ArrayLike) -> Array:
        return onto_doses(times_within(t, self.duration, "trajectory"), self.dose_times, self.duration)

    def __repr__(self) -> str:
        return f"<Trajectory of {', '.join(self.model.state_names)} from t = 0 to {self.duration:g}>"


def check_readings(trajectory: Trajectory, weight: Curve) -> None:
    """Of the outputs, wherever they are measured with some time `weight`. Raises IntegrationError."""
    if checks := output_checks(trajectory.model):
        times = trajectory._state.breaks[1:] if trajectory.sample_times is None else trajectory.sample_times
        times = times[weight.at(times)[:, 0] > 0]
        point = (
            trajectory._states(times),
            trajectory._input.at(times),
            np.r_[trajectory.parameters, trajectory.settings],
        )
        checks.require_real(times, *point, peaks=trajectory._peaks)
        checks.warn_of_cancellation(times, *point)


def _shaped(rows: Array, times: Array, names: tuple[str, ...]) -> NamedArray:
    return named(rows.reshape(*times.shape, len(names)), names)


def simulate(model: Model, parameters: Values | None, experiment: Experiment) -> Trajectory:
    """The model's motion under the experiment, with no noise, as `.state(t)`, `.input(t)` and `.output(t)`."""
    setup = Setup(model, experiment)
    values = named_vector(parameters, "parameters", model.parameter_names)
    plain, c = extend(model, 0), setup.constants(values)
    start, doses = setup.start(c).value, setup.extended_doses(plain, c)
    integrator = integrator_for(model, plain.kernel, plain.sizes(start, c), c)

    def run(integrator: Integrator, start: Array, span: tuple[float, float] | None = None) -> Outcome:
        schedule = setup.schedule(span)
        jumps = setup.jumps(schedule, doses)
        return integrator.run(Pass(schedule, start, [setup.input], c, TIGHT_TOLERANCE, stored=len(start), jumps=jumps))

    breaks = setup.input.breaks[(setup.input.breaks > 0) & (setup.input.breaks < setup.duration)]
    if len(breaks) * len(start) <= _MOST_KEPT:
        return Trajectory.of(setup, values, run(integrator, start).curve)
    breaks = np.r_[0.0, breaks, setup.duration]
    checkpoints = np.union1d(breaks[:: max(_MOST_KEPT // (20 * len(start)), 1)], setup.duration)
    spans, starts, peaks = list(pairwise(checkpoints.tolist())), [start], np.abs(start)
    for span in spans:
        outcome = run(integrator, starts[-1], span)
        starts.append(outcome.end)
        peaks = np.maximum(peaks, outcome.curve.peaks())

    def part(k: int) -> Curve:
        """An integrator of its own makes the values the same in whatever order they are read."""
        return run(integrator_for(model, plain.kernel, integrator.sizes, c), starts[k], spans[k]).curve

    return Trajectory.of(setup, values, ReplayedCurve(part, checkpoints, breaks, peaks))
