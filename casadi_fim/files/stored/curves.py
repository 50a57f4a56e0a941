"""Signals and curves in a saved file."""

from typing import Any

import numpy as np

from casadi_fim.files.stored.field import Field
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.signal import INTERPOLATIONS, Signal


def write_curve(curve: Curve) -> dict[str, Any]:
    if isinstance(curve, Signal):
        return {"interpolation": curve.interpolation, "times": curve.times, "values": curve.values}
    return {"breaks": curve.breaks, "corners": curve.corners, "coefficients": curve.coefficients}


def read_curve(field: Field, channels: int | None = None) -> Curve:
    if "breaks" not in field:
        times = _increasing(field["times"], least=1)
        return Signal(times, field["values"].array(len(times), channels), field["interpolation"].choice(INTERPOLATIONS))
    breaks = _increasing(field["breaks"], least=2)
    coefficients = field["coefficients"].array(len(breaks) - 1, None, channels)
    if not coefficients.shape[1]:
        raise field["coefficients"].must_be("at least one term for each piece")
    return Curve(breaks, coefficients, field["corners"].array(None))


def _increasing(field: Field, least: int) -> np.ndarray:
    times = field.array(None)
    if len(times) < least or (np.diff(times) <= 0).any():
        raise field.must_be(f"{least} or more increasing times")
    return times
