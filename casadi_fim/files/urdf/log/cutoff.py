"""How much to smooth.

The positions alone cannot tell an arm's vibration from an encoder's periodic error, and their rounding is far from
white. The torques can: a true acceleration takes torque, and a false one does not. So the cutoff is that at which the
model best explains the torques as they were logged. Among cutoffs that the torques cannot tell apart, it is the one
with the least generalised cross-validation error in the positions.

A blurred motion may happen to explain what the model lacks. So the torques may not take the cutoff near the band of the
motion as a whole, which is far larger than any encoder's error.
"""

import warnings
from typing import NamedTuple

import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.urdf.log.columns import Log
from casadi_fim.files.urdf.log.regression import Regression
from casadi_fim.files.urdf.log.smoothing import LONGEST_GAP, SHORTEST_STRETCH, Motion, smoothed, stretches_of
from casadi_fim.numerics.values.arrays import Array, Indices, Mask, positive_number

# The candidates are half an octave apart, from a third of the log's rate or from where no arm is rigid any more.
_HIGHEST, _CANDIDATES = 200.0, 17  # Hz
_ENOUGH = 0.9  # The share of the positions that a cutoff should keep: the others lie in stretches too short for it.
_TRIAL_ROWS = 1000
_ENDS = 0.05  # The share of the rows at either end that the trial leaves out, as a recording would leave out some.
_TIE = 3.0  # In standard deviations of the chi-square that the parameters absorb.
_BLURRED, _CLEARANCE = 0.03, 4.0  # That band ends where this share of the motion is lost; stay this many times above.
_ROUNDING = 1e-12  # rad or m


def smoothed_log(log: Log, cutoff: float | None, regression: Regression) -> Motion:
    rate = 1 / np.median(np.diff(log.position_times))
    if cutoff is None:
        return _best_motion(log, min(_HIGHEST, rate / 3) / np.sqrt(2) ** np.arange(_CANDIDATES), regression)
    cutoff = positive_number(cutoff, "cutoff")
    if cutoff > 0.5001 * rate:
        raise FimError(f"cutoff is {cutoff:g} Hz, which is over half the log's rate of {rate:.4g} Hz. Lower it.")
    share = _kept(log, cutoff).mean()
    need = f"{SHORTEST_STRETCH / cutoff:.3g} s of samples with no gap over {LONGEST_GAP / cutoff:.3g} s"
    if not share:
        raise FimError(
            f"The log is too short to smooth at a cutoff of {cutoff:g} Hz, which takes {need}. "
            "Log a longer motion, or leave cutoff out."
        )
    if share < _ENOUGH:
        message = f"A cutoff of {cutoff:g} Hz takes {need}, so {1 - share:.0%} of the log is left out. Try without one."
        warnings.warn(message, FimWarning, stacklevel=4)
    return smoothed(log.position_times, log.positions, cutoff)


def _kept(log: Log, cutoff: float) -> Mask:
    kept = np.zeros(len(log.position_times), bool)
    for rows in stretches_of(log.position_times, cutoff):
        kept[rows] = True
    return kept


def _best_motion(log: Log, cutoffs: Array, regression: Regression) -> Motion:
    kept = np.array([_kept(log, cutoff) for cutoff in cutoffs])
    shares = kept.mean(axis=1)
    if not shares.any():
        raise FimError("Every stretch between the log's gaps is too short to smooth. Log a motion with fewer gaps.")
    if shares.max() < _ENOUGH:
        message = f"{1 - shares.max():.0%} of the log is left out: its gaps leave stretches too short to smooth."
        warnings.warn(message, FimWarning, stacklevel=5)
    usable = shares >= _ENOUGH * shares.max()
    motions = [smoothed(log.position_times, log.positions, cutoff) for cutoff in cutoffs[usable].tolist()]
    misfits = {motion.cutoff: _misfit(log, rows, motion) for motion, rows in zip(motions, kept[usable], strict=True)}
    errors = {cutoff: misfit.cross_validation for cutoff, misfit in misfits.items()}
    band = min((cutoff for cutoff, misfit in misfits.items() if misfit.share <= _BLURRED), default=np.inf)
    lowest = min(_CLEARANCE * band, min(errors, key=errors.__getitem__))
    motions = [motion for motion in motions if motion.cutoff >= 0.99 * lowest]
    shared = np.all([motion.stretch_at(log.torque_times, margin=0) >= 0 for motion in motions], axis=0)
    return min(_ties(log, _trial_rows(shared), motions, regression), key=lambda motion: errors[motion.cutoff])


class _Misfit(NamedTuple):
    share: float  # Of the positions' spread.
    cross_validation: float  # As a mean of logarithms over the joints, so that their units do not matter.


def _misfit(log: Log, rows: Mask, motion: Motion) -> _Misfit:
    squares = np.mean((motion(log.position_times[rows]) - log.positions[rows]) ** 2, axis=0) + _ROUNDING**2
    left = max(1 - motion.degrees_of_freedom / rows.sum(), _ROUNDING)
    spread = log.positions.var(axis=0).sum() + _ROUNDING**2
    return _Misfit(float(np.sqrt(squares.sum() / spread)), float(np.log(squares / left**2).mean()))


def _trial_rows(allowed: Mask) -> Indices:
    """At random, since every n-th row could all meet one phase of a vibration."""
    rows = np.flatnonzero(allowed)
    rows = rows[int(_ENDS * len(rows)) : len(rows) - int(_ENDS * len(rows))]
    return np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _TRIAL_ROWS), replace=False))


def _ties(log: Log, rows: Indices, motions: list[Motion], regression: Regression) -> list[Motion]:
    """The motion that explains the torques best, and those that do as well but for chance."""
    times, torques = log.torque_times[rows], log.torques[rows]
    seen = np.isfinite(torques)
    fits = [regression.fit(motion, times, torques, seen * 1.0) for motion in motions]
    deviances = np.array([2 * seen.sum(axis=0) @ np.log(fit.scatter) for fit in fits])
    allowed = deviances.min() + _TIE * np.sqrt(2 * len(fits[0].parameters))
    return [motion for motion, deviance in zip(motions, deviances, strict=True) if deviance <= allowed]
