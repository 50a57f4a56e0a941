"""The joints' limits, as numbers and as constraints."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.urdf.description import Joint
from casadi_fim.numerics.values.arrays import Array

# Few files limit the acceleration, and with no limit the best motion is a buzz that no arm can follow.
TIME_TO_FULL_SPEED = 0.5


@dataclass(frozen=True)
class JointLimits:
    """One value for each joint, infinite where there is no limit."""

    lower: Array
    upper: Array
    speed: Array
    acceleration: Array
    effort: Array

    @property
    def middle(self) -> Array:
        """Of each range, or as near to zero as an open one allows."""
        ranges = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return np.array([(low + high) / 2 if high - low < np.inf else np.clip(0, low, high) for low, high in ranges])


def joint_limits(joints: Sequence[Joint]) -> JointLimits:
    """CAD exporters write 0 for a limit that was never filled in, so that is no limit."""
    rows, unset = [], []
    for joint in joints:
        low, high = (joint.limits.get(key, 0.0) for key in ("lower", "upper"))
        if low > high or (low == high and low != 0):
            raise FimError(
                f"joint {joint.name!r:.60} has no room between its limits {low:g} and {high:g}. Mend them, or lock it."
            )
        sizes = {key: joint.limits.get(key, np.inf) for key in ("velocity", "acceleration", "effort")}
        empty = ["position"] * (low == high and joint.kind != "continuous")
        if empty := empty + [key for key, size in sizes.items() if size <= 0]:
            unset.append(f"{joint.name} ({', '.join(empty)})")
        span = (low, high) if low < high else (-np.inf, np.inf)
        rows.append([*span, *(size if size > 0 else np.inf for size in sizes.values())])
    if unset:
        warnings.warn(
            f"The file leaves limits at zero or unset, so these are not limited: {'; '.join(unset)}. "
            "Fill them in, or give a design your own.",
            FimWarning,
            stacklevel=3,
        )
    lower, upper, speed, acceleration, effort = np.array(rows).T
    acceleration = np.where(np.isfinite(acceleration), acceleration, speed / TIME_TO_FULL_SPEED)
    return JointLimits(lower, upper, speed, acceleration, effort)


def between(quantities: ca.SX, low: Array, high: Array) -> list[ca.SX]:
    """A comparison for each finite bound."""
    comparisons = []
    for quantity, least, most in zip(ca.vertsplit(quantities), low.tolist(), high.tolist(), strict=True):
        comparisons += [quantity >= least] * (least > -np.inf) + [quantity <= most] * (most < np.inf)
    return comparisons
