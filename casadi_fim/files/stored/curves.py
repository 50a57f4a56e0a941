"""Signals and curves in a saved file."""

from typing import Any

import numpy as np

from casadi_fim.files.stored.field import Field, fields_of
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.signal import INTERPOLATIONS, Signal, increasing_times
from casadi_fim.numerics.curves.time_function import curve_labels, labelled
from casadi_fim.numerics.values.labels import Labels


def write_curve(curve: Curve) -> dict[str, Any]:
    labels = {"labels": write_labels(found)} if (found := curve_labels(curve)) else {}
    if isinstance(curve, Signal):
        return {"interpolation": curve.interpolation, "times": curve.times, "values": curve.values, **labels}
    return {"breaks": curve.breaks, "corners": curve.corners, "coefficients": curve.coefficients, **labels}


def write_labels(labels: Labels) -> dict[str, Any]:
    return fields_of(labels, "names source")


def read_labels(field: Field, count: int) -> Labels:
    source: Any = field["source"].choice(["dict", "table", "result"])
    return Labels(tuple(name.text() for name in field["names"].entries(count)), source)


def read_curve(field: Field, channels: int | None = None) -> Curve:
    curve = _read_unlabelled(field, channels)
    return labelled(curve, read_labels(field["labels"], curve.channels)) if "labels" in field else curve


def _read_unlabelled(field: Field, channels: int | None) -> Curve:
    if "breaks" not in field:
        return read_signal(field, channels)
    breaks = field["breaks"].array(None)
    lengths = np.diff(breaks)
    if not len(lengths) or lengths.min() < 0 or not lengths[[0, -1]].all():  # An empty inner piece is never read.
        raise field["breaks"].must_be("2 or more increasing times")
    coefficients = field["coefficients"].array(len(breaks) - 1, None, channels)
    if not coefficients.shape[1]:
        raise field["coefficients"].must_be("at least one term for each piece")
    return Curve(breaks, coefficients, field["corners"].array(None))


def read_signal(field: Field, channels: int | None) -> Signal:
    times = increasing_times(field["times"].array(None), field["times"].place)
    return Signal(times, field["values"].array(len(times), channels), field["interpolation"].choice(INTERPOLATIONS))
