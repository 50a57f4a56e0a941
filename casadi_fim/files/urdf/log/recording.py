"""The torques along the smoothed motion, averaged over short blocks of time.

Averaging keeps what a log says about a rigid arm in far fewer samples, whose errors stay independent. But the mean of a
torque is not the torque in the block's middle, least of all where friction reverses. So it is the residuals of a linear
fit that are averaged, and added to that fit's torque in the middle. What the fit gets wrong then enters only through
the difference between its mean and its middle.
"""

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.urdf.log.columns import Log
from casadi_fim.files.urdf.log.cutoff import smoothed_log
from casadi_fim.files.urdf.log.regression import Regression
from casadi_fim.files.urdf.log.smoothing import Motion
from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.values.arrays import Array

_LONGEST_BLOCK = 0.02  # s
_FEWEST_BLOCKS = 200  # Several times the parameters that one joint's torque holds.


class SmoothedRecording(Recording):
    """A recording along the motion that was smoothed at `cutoff` Hz."""

    cutoff: float


def recording_of(
    log: Log, cutoff: float | None, regression: Regression, model: Model, parameters: Array
) -> SmoothedRecording:
    motion = smoothed_log(log, cutoff, regression)
    stretches = motion.stretch_at(log.torque_times)
    if not (inside := stretches >= 0).any():
        raise FimError("No torque was logged while the positions were. Check which rows are NaN.")
    times, torques = log.torque_times[inside], log.torques[inside]
    length = min(_LONGEST_BLOCK, 1 / motion.cutoff, np.ptp(times) / _FEWEST_BLOCKS or np.inf)
    blocks = np.floor(times / length + 1e-3)  # Off the round times, where rounding would decide.
    firsts = np.flatnonzero(np.diff(blocks, prepend=-1) + np.diff(stretches[inside], prepend=-1))
    counts = np.add.reduceat(np.isfinite(torques) * 1.0, firsts)
    middles = np.add.reduceat(times, firsts) / np.diff(firsts, append=len(times))

    def means(table: Array) -> Array:
        return np.add.reduceat(np.nan_to_num(table), firsts) / np.where(counts > 0, counts, np.nan)

    first = regression.fit(motion, middles, means(torques), counts).parameters
    measured = regression.torques(motion, middles, first) + means(torques - regression.torques(motion, times, first))
    sizes = _sensor_noise(model, parameters, motion, middles)
    if not noise_of(model).coloured:  # A drift's share of the scatter would count twice.
        sizes = np.fmax(sizes, regression.fit(motion, middles, measured, counts).scatter)
    start, accelerations = motion.start_and_input()
    recording = SmoothedRecording(
        Experiment(initial_state=start, duration=accelerations.breaks[-1], input=accelerations, sample_times=middles),
        dict(zip(model.output_names, measured.T, strict=True)),
        deviations=sizes / np.sqrt(counts.clip(1)),
    )
    recording.cutoff = motion.cutoff
    return recording


def _sensor_noise(model: Model, parameters: Array, motion: Motion, times: Array) -> Array:
    """The standard deviation of one logged torque, or NaN where the model gives none."""
    noise, point = noise_of(model), [model.time, model.states, model.inputs, model.parameters]
    states = np.hstack([motion(times), motion(times, 1)])
    (variances,) = Batch(point, [ca.diag(noise.covariance(*point))])(times, states, motion(times, 2), parameters)
    return np.where(noise.known & (variances > 0), np.sqrt(variances), np.nan)
