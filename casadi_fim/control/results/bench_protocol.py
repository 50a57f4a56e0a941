"""What was chosen for an experiment, in words that can be taken to the bench."""

import textwrap

import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.doses import Dose
from casadi_fim.dynamics.experiment.formula import Formula
from casadi_fim.dynamics.experiment.steady import Steady
from casadi_fim.dynamics.model import constant_names
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array

_MAX_LISTED = 40  # A longer list is for a file, not for reading.
_MAX_SAMPLES_LISTED = 200


def protocol(experiment: Experiment, trajectory: Trajectory, title: str) -> str:
    """From the results alone, as one that was loaded may lack the model's equations."""
    model, duration = trajectory.model, experiment.duration
    start = _assignments(model.state_names, trajectory.state(0.0))
    lines = [f"start: {'steady, at about ' * isinstance(experiment.initial_state, Steady)}{start}"] if start else []
    if model.setting_names:
        lines.append(f"settings: {_assignments(model.setting_names, trajectory.settings)}")
    if experiment.doses:
        doses = sorted(experiment.doses, key=lambda dose: dose.time)
        lines.append("doses: " + _listed([_dose(dose, trajectory) for dose in doses]))
    for channel, name in enumerate(model.input_names):
        lines.append(f"{name}: {_course(trajectory._input, channel, duration)}")
    if (times := experiment.sample_times) is not None:
        jumps = np.union1d(trajectory.dose_times, trajectory._input.corners)
        lines.append(f"samples: {_sample_times(times, jumps, duration)}")
    wrapped = (textwrap.fill(line, 116, initial_indent="  ", subsequent_indent="    ") for line in lines)
    return "\n".join([f"{title}, for a duration of {duration:.6g}", *wrapped])


def _dose(dose: Dose, trajectory: Trajectory) -> str:
    amount, model = dose.amount, trajectory.model
    if isinstance(amount, Formula):
        constants = dict(zip(constant_names(model), [*trajectory.parameters, *trajectory.settings], strict=True))
        amount = amount.function([constants[name] for name in amount.names])
    state = model.state_names[dose.state] if isinstance(dose.state, int) else dose.state
    return f"{float(amount):.6g} to {state} at {dose.time:.6g}"


def _assignments(names: tuple[str, ...], values: Array) -> str:
    return _listed([f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True)])


def _listed(entries: list[str], most: int = _MAX_LISTED) -> str:
    return ", ".join(entries[:most]) + f", and {len(entries) - most} more" * (len(entries) > most)


def _course(input: Curve, channel: int, duration: float) -> str:
    if input.coefficients[:, 1:, channel].any():
        values = input.at(np.union1d(np.linspace(0, duration, 2001), input.breaks.clip(0, duration)))[:, channel]
        values = _rounded(values, 4)
        return f"a curve between {values.min():.4g} and {values.max():.4g}, which write_csv can write"
    times = np.union1d(0.0, input.breaks[(input.breaks > 0) & (input.breaks < duration)])
    levels = [f"{value:.5g}" for value in _rounded(input.at(times)[:, channel], 5)]
    steps = [
        f"{level} from {t:.6g}"
        for k, (level, t) in enumerate(zip(levels, times, strict=True))
        if not k or level != levels[k - 1]
    ]
    return f"{levels[0]} throughout" if len(steps) == 1 else _listed(steps)


def _rounded(values: Array, digits: int) -> Array:
    """What does not show in that many digits of the peak is zero: the barrier leaves a trace above a bound."""
    return np.where(np.abs(values) < 10.0**-digits * np.abs(values).max(), 0.0, values)


def _sample_times(times: Array, jumps: Array, duration: float) -> str:
    if len(times) > 8 and np.ptp(steps := np.diff(times)) <= 1e-6 * steps.mean():
        return f"{len(times)}, every {steps.mean():.6g} from {times[0]:.6g} to {times[-1]:.6g}"
    return "at " + _listed([_moment(t, jumps, duration) for t in times], _MAX_SAMPLES_LISTED)


def _moment(time: float, jumps: Array, duration: float) -> str:
    """Rounding must not carry a sample across a dose or a step of the input."""
    near = jumps[(jumps != time) & (np.abs(jumps - time) <= max(5e-5 * time, 1e-7 * duration))]
    return f"just {'after' if time > near[0] else 'before'} {near[0]:.6g}" if len(near) else f"{time:.5g}"
