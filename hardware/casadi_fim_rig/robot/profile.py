"""An acceleration input as the speeds that the robot is sent, and its check against the rig's limits."""

from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

import casadi_fim as cf
from casadi_fim.files.paths import FilePath
from casadi_fim.files.table import read_table
from casadi_fim.files.timeseries.rows import sampled_rows
from casadi_fim_rig.config import Limits
from casadi_fim_rig.errors import RigError, notify

PERIOD = 0.02  # s between commands
_LONGEST = 3600.0  # s
_SAMPLE_RATE = 1000  # Hz at which an experiment's input is read
_UNITS = {"acceleration": "m/s^2", "speed": "m/s", "travel": "m"}
_COLUMN_UNITS = {
    "time": ("s", "sec", "secs", "second", "seconds"),
    "acceleration": ("m/s^2", "m/s2", "m/s²", "m/s/s", "m/s**2", "ms^-2", "ms-2"),
}


class Peak(NamedTuple):
    time: float
    value: float


class Profile:
    """Acceleration that is linear between samples, with its exact integrals from rest.

    A time that appears twice marks a jump.
    """

    def __init__(self, times: ArrayLike, accelerations: ArrayLike) -> None:
        t, u = np.asarray(times, dtype=float), np.asarray(accelerations, dtype=float)
        _check_samples(t, u)
        spans = np.diff(t)
        pieces = spans > 0
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = np.diff(u)[pieces] / spans[pieces]
        self.duration = float(t[-1])
        self.acceleration = PPoly([slopes, u[:-1][pieces]], np.unique(t))
        self.speed = self.acceleration.antiderivative()
        self.travel = self.speed.antiderivative()
        strongest = np.argmax(np.abs(u))
        self._peak_acceleration = Peak(float(t[strongest]), float(u[strongest]))

    def peaks(self) -> dict[str, Peak]:
        """The values of largest size, between the samples as well as at them."""
        return {"acceleration": self._peak_acceleration, "speed": _peak(self.speed), "travel": _peak(self.travel)}

    def check(self, limits: Limits) -> None:
        breaches = [
            f"{name} reaches {peak.value:.4g} {_UNITS[name]} at {peak.time:.2f} s (limit {getattr(limits, name):g})"
            for name, peak in self.peaks().items()
            if not abs(peak.value) <= getattr(limits, name) * (1 + 1e-9)
        ]
        if breaches:
            raise RigError(
                f"the input is past the rig's limits, so nothing has moved: {'; '.join(breaches)}. Design it again "
                "with input_bounds and constraints, or, if the rig allows, raise [limits] in the configuration file"
            )

    def describe(self) -> str:
        peaks = ", ".join(f"{name} {abs(peak.value):.3g} {_UNITS[name]}" for name, peak in self.peaks().items())
        return f"{self.duration:g} s; peak {peaks}; stops dead from {abs(self.speed(self.duration)):.3f} m/s"


Input = FilePath | cf.Experiment | Profile


def checked_profile(source: Input, limits: Limits) -> Profile:
    """The profile of a `time,acceleration` file or of an experiment's input, if it is within the limits."""
    if isinstance(source, Profile):
        profile = source
    elif isinstance(source, str | PathLike):
        profile = _read(source)
    elif isinstance(source, cf.Experiment):
        _check_playable(source)
        profile = _sampled(source)
    elif isinstance(source, list | tuple) and any(isinstance(entry, cf.Experiment) for entry in source):
        raise RigError("the rig plays one experiment at a time, not a list of experiments. Run each in turn")
    else:
        raise RigError(
            f"the input must be a CSV file's path or an Experiment, such as a design's .experiment, "
            f"not {type(source).__name__}"
        )
    profile.check(limits)
    return profile


def _read(path: FilePath) -> Profile:
    table = read_table(path, list(_COLUMN_UNITS))
    for name, accepted in _COLUMN_UNITS.items():
        if (unit := table.units.get(name, "")) and unit.lower().replace(" ", "") not in accepted:
            raise RigError(f"{path}: {name} must be in {accepted[0]}, not {unit!r}; convert the column")
    try:
        return Profile(table.complete("time"), table.complete("acceleration"))
    except RigError as error:
        raise RigError(f"{path}: {error}") from None


def _check_playable(experiment: cf.Experiment) -> None:
    if experiment.doses:
        raise RigError("the rig cannot give doses, only an acceleration. Design the experiment without them")
    if experiment.settings:
        listed = ", ".join(f"{name} = {value:g}" for name, value in experiment.settings.items())
        notify([f"the rig plays only the input. See to the experiment's settings yourself: {listed}"])
    if isinstance(experiment.initial_state, np.ndarray) and experiment.initial_state.any():
        notify(["the rig starts at rest, where the robot stands, and not from the experiment's initial_state"])


def _sampled(experiment: cf.Experiment) -> Profile:
    _check_duration(experiment.duration)
    if experiment.input is None:
        return Profile([0, experiment.duration], [0, 0])
    if (channels := experiment.input.channels) != 1:
        raise RigError(f"the rig has one input, the cart's acceleration, but the experiment has {channels}")
    times, values = sampled_rows(experiment.input, _SAMPLE_RATE, experiment.duration)
    return Profile(times, values.ravel())


def _check_samples(times: np.ndarray, accelerations: np.ndarray) -> None:
    if times.size < 2:
        raise RigError(f"an input needs at least two rows, but this has {times.size}")
    for name, values in (("time", times), ("acceleration", accelerations)):
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise RigError(f"the {name} in row {bad[0] + 1} of the data is missing or not finite")
    if times[0] != 0:
        raise RigError(f"time must start at 0, not {times[0]:g}")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise RigError(f"time goes back from {times[back[0]]:g} to {times[back[0] + 1]:g}; put the rows in order")
    _check_duration(times[-1])


def _check_duration(duration: float) -> None:
    if not PERIOD <= duration <= _LONGEST:
        raise RigError(f"an input must last from {PERIOD} to {_LONGEST:g} s, not {duration:g}; is time in seconds?")


def _peak(curve: PPoly) -> Peak:
    turns = curve.derivative().roots(extrapolate=False) if np.isfinite(curve.c).all() else np.empty(0)
    times = np.concatenate([curve.x, turns[np.isfinite(turns)]])  # NaN marks a piece that is zero throughout
    values = curve(times)
    largest = np.argmax(np.abs(values))
    return Peak(float(times[largest]), float(values[largest]))
