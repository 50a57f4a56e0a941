"""A log as the user gives it: matched to the joints, and checked for the usual slips of unit and order."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.urdf.description import Joint
from casadi_fim.files.urdf.limits import JointLimits
from casadi_fim.numerics.values.arrays import Array, as_array, flat_array, labelled_columns, require_length
from casadi_fim.numerics.values.labels import Labels
from casadi_fim.numerics.values.sizes import SAMPLE_TIMES

_FEWEST_SAMPLES, _SHORTEST = 25, 0.2  # s
_LONGEST_STEP = 0.5  # s. A log that is usually slower shows no acceleration of an arm.
_SLACK = 0.05  # Of a joint's range: how far past it a log may go without a notice.
# Files often understate a speed limit, so only a speed far beyond it, and beyond any arm's, shows a wrong unit.
_TIMES_THE_SPEED_LIMIT, _FASTEST = 5, 20.0  # rad/s or m/s
_WRAP_SLACK = 1.0  # rad. A step this near to a whole turn is the logger's, not the joint's.


@dataclass(frozen=True)
class Log:
    """Both clocks start from the log's first row. Positions have strictly increasing times, and no gaps."""

    position_times: Array
    positions: Array
    torque_times: Array
    torques: Array


def checked_log(times: Any, positions: Any, torques: Any, joints: Sequence[Joint], limits: JointLimits) -> Log:
    require_length(times, SAMPLE_TIMES, "times")
    stamps, names = flat_array(times, "times"), [joint.name for joint in joints]
    q = _columns(positions, "positions", "q_", names, len(stamps))
    tau = _columns(torques, "torques", "tau_", names, len(stamps))
    if len(backward := np.flatnonzero(np.diff(stamps) < 0)):
        k = backward[0] + 1
        raise FimError(
            f"times go back, from {stamps[k - 1]:.15g} to {stamps[k]:.15g} at index {k}. Sort the rows, or make a "
            "recording of each run."
        )
    if len(stamps) and (unseen := np.isnan(q).all(axis=0)).any():
        raise FimError(f"positions has no value for {names[unseen.argmax()]}. Give it, or hold the joint with locked=.")
    stamps, whole, measured = stamps - stamps[:1], ~np.isnan(q).any(axis=1), ~np.isnan(tau).all(axis=1)
    distinct, firsts, counts = np.unique(stamps[whole], return_index=True, return_counts=True)
    _check_clock(distinct)
    if not measured.any():
        raise FimError("torques is NaN throughout, so there is nothing to fit. Check the columns.")
    q = np.add.reduceat(q[whole], firsts) / counts[:, None]
    unwrapped = _unwrapped(q, joints)
    _check_units(distinct, q, unwrapped, joints, limits)
    return Log(distinct, unwrapped, stamps[measured], tau[measured])


def _columns(given: Any, name: str, prefix: str, joints: Sequence[str], rows: int) -> Array:
    """In the joints' order. A column may be labelled as the joint is, or as its state or output."""
    if isinstance(given, Mapping) and len(sizes := {as_array(part, name).shape for part in given.values()}) > 1:
        raise FimError(f"The columns of {name} must be equally long, but have the shapes {sorted(sizes)}.")
    table, labels = labelled_columns(given, name)
    table = table[:, None] if table.ndim == 1 else table
    if labels is not None:
        bare = tuple(label if label in joints else label.removeprefix(prefix) for label in labels.names)
        order = Labels(bare, labels.source).positions(joints, name)
        table = table if order is None or table.ndim != 2 else table[:, order]
    if table.shape != (rows, len(joints)):
        is_turned = table.shape == (len(joints), rows)
        raise FimError(
            f"{name} must have a row for each of the {rows} times and a column for each of the {len(joints)} joints "
            f"({', '.join(joints)}), but has shape {table.shape}. "
            + ("Transpose it." if is_turned else "Leave out other columns, and hold unlogged joints with locked=.")
        )
    if np.isinf(table).any():
        raise FimError(f"{name} is infinite in row {np.argwhere(np.isinf(table))[0, 0]}; NaN marks a gap.")
    return table


def _check_clock(times: Array) -> None:
    duration = times[-1] - times[0] if len(times) else 0.0
    if len(times) < _FEWEST_SAMPLES or duration < _SHORTEST:
        raise FimError(
            f"The log is too short to smooth: it has every joint's position at {len(times)} times in {duration:.3g} s, "
            f"and needs at least {_FEWEST_SAMPLES} samples and {_SHORTEST} s. Log a longer motion."
        )
    if (step := np.median(np.diff(times))) > _LONGEST_STEP:
        raise FimError(
            f"The log's samples are {step:g} s apart, which is too slow to show accelerations. "
            "If times are milliseconds, nanoseconds or row numbers, convert them to seconds."
        )


def _unwrapped(positions: Array, joints: Sequence[Joint]) -> Array:
    steps = np.diff(positions, axis=0, prepend=positions[:1])
    wraps = (np.abs(np.abs(steps) - 2 * np.pi) < _WRAP_SLACK) & [not joint.slides for joint in joints]
    return positions - 2 * np.pi * np.cumsum(wraps * np.sign(steps), axis=0)


def _check_units(times: Array, logged: Array, unwrapped: Array, joints: Sequence[Joint], limits: JointLimits) -> None:
    rows = np.unique(times.searchsorted(np.arange(times[0], times[-1], max(_SHORTEST / 4, times[-1] / len(times)))))
    rows = np.union1d(rows, [len(times) - 1])  # So far apart that noise is no speed.
    speeds = np.quantile(np.abs(np.diff(unwrapped[rows], axis=0)) / np.diff(times[rows])[:, None], 0.9, axis=0)
    doubts = []
    for index, joint in enumerate(joints):
        low, high, fastest, speed = limits.lower[index], limits.upper[index], limits.speed[index], speeds[index]
        least, most = logged[:, index].min(), logged[:, index].max()
        beyond, room = max(low - least, most - high), high - low
        span = f"{joint.name} goes from {least:.4g} to {most:.4g}"
        outside = f"{span}, where the file allows {low:.4g} to {high:.4g}"
        unit, right = ("millimetres", "metres") if joint.slides else ("degrees", "radians")
        remedy = f"The positions look like {unit}, or like the motors' angles. Give the joints' own, in {right}."
        if beyond > (room + max(-low, high) if joint.slides else 2 * np.pi):
            raise FimError(f"{outside}. {remedy}")
        if speed > max(_TIMES_THE_SPEED_LIMIT * fastest, _FASTEST):
            raise FimError(f"{span} at {speed:.3g} a second, where the file's limit is {fastest:.3g}. {remedy}")
        if beyond > _SLACK * room:
            doubts.append(outside)
        elif speed > _FASTEST and np.isinf(fastest):
            doubts.append(f"{span} at {speed:.3g} a second")
    if doubts:
        warnings.warn(
            f"{'; '.join(doubts)}. Check that the positions are in radians and metres, not degrees or millimetres, "
            "and that the columns have the order, the zeros and the signs of the file's joints.",
            FimWarning,
            stacklevel=4,
        )
