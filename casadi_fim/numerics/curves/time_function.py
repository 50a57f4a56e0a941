"""Turning a user's constant, callable or signal into a curve, so that no Python runs inside an integration."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.approximation import approximate
from casadi_fim.numerics.curves.curve import Curve, subdivide
from casadi_fim.numerics.curves.signal import LabelledCurve, Signal
from casadi_fim.numerics.values.arrays import Array, as_array, flat_array
from casadi_fim.numerics.values.labels import Labels, labels_of

TOLERANCE = 1e-10
_FIRST_PIECES = 256
# A Python function can only be sampled, so a pulse that is briefer than the gap between these can go unseen.
_PROBES = 20_000


def as_curve(given: Any, duration: float, name: str) -> Curve:
    if isinstance(given, Curve):
        given.require_cover(duration, name)
        return given
    if isinstance(given, ca.SX | ca.MX):
        raise FimError(f"{name} is a CasADi expression. Pass a constant, a Python function of time, or a Signal.")
    if isinstance(given, Mapping):
        parts = [as_curve(part, duration, f"{name}[{str(key)!r}]") for key, part in given.items()]
        if wide := [key for key, part in zip(given, parts, strict=True) if part.channels != 1]:
            raise FimError(f"{name}[{str(wide[0])!r}] must be one number at each time.")
        return labelled(_side_by_side(parts, duration), labels_of(given))
    if not callable(given):
        return labelled(Signal([0.0], flat_array(given, name)[None], "hold"), labels_of(given))
    return _followed(lambda times: _evaluate(given, times, name), duration, name)


def _followed(function: Callable[[Array], Array], duration: float, name: str) -> Curve:
    breaks = np.linspace(0.0, duration, _FIRST_PIECES + 1)
    curve = approximate(function, breaks, TOLERANCE, name)
    probes = (np.arange(_PROBES) + 0.382) * (duration / _PROBES)  # Off the round times, where jumps sit.
    missed = (np.abs(function(probes) - curve.at(probes)) > 1e3 * TOLERANCE * curve.peaks()).any(axis=1)
    return approximate(function, np.union1d(breaks, probes[missed]), TOLERANCE, name) if missed.any() else curve


def labelled(curve: Curve, labels: Labels | None) -> Curve:
    """A copy with these labels."""
    new = (
        copy.copy(curve)
        if isinstance(curve, Signal)
        else LabelledCurve(curve.breaks, curve.coefficients, curve.corners)
    )
    new.labels = labels
    return new


def curve_labels(curve: Curve) -> Labels | None:
    return curve.labels if isinstance(curve, LabelledCurve) else None


def in_order(curve: Curve, entries: Sequence[str], name: str) -> Curve:
    """With labelled channels put in the order of `entries`."""
    positions = labels.positions(entries, name) if (labels := curve_labels(curve)) else None
    if positions is None:
        return curve
    if isinstance(curve, Signal):
        return Signal(curve.times, curve.values[:, positions], curve.interpolation)
    return Curve(curve.breaks, curve.coefficients[:, :, positions], curve.corners)


def stretched(curve: Curve, factor: float) -> Curve:
    """The same values, at `factor` times their times."""
    if isinstance(curve, Signal):
        return labelled(Signal(curve.times * factor, curve.values, curve.interpolation), curve.labels)
    return labelled(Curve(curve.breaks * factor, curve.coefficients, curve.corners * factor), curve_labels(curve))


def _side_by_side(parts: Sequence[Curve], duration: float) -> Curve:
    """Exact, as each is one polynomial between the breaks of them all."""
    signals = [part for part in parts if isinstance(part, Signal)]
    kinds = {signal.interpolation for signal in signals if len(signal.times) > 1} or {"hold"}
    if len(signals) == len(parts) and kinds in ({"hold"}, {"linear"}):
        times = np.unique(np.concatenate([[0.0], *(signal.times for signal in signals)]))
        return Signal(times, np.hstack([np.empty((len(times), 0)), *(part.at(times) for part in parts)]), *kinds)
    # The piece past the end keeps a step that falls on the end itself.
    breaks = np.unique(np.concatenate([[0.0, duration, 2 * duration], *(part.breaks for part in parts)]))
    order = max(part.coefficients.shape[1] for part in parts)
    nodes = (1 - np.cos(np.pi * (np.arange(order) + 0.5) / order)) / 2
    times = np.minimum(subdivide(breaks, nodes), np.nextafter(breaks[1:], -np.inf)[:, None])
    values = np.hstack([part.at(times.ravel()) for part in parts]).reshape(*times.shape, len(parts))
    coefficients = np.linalg.inv(np.vander(nodes, increasing=True)) @ (values - values[:, :1])
    coefficients[:, 0] += values[:, 0]
    known = min([breaks[-1], *(part.breaks[-1] for part in parts if not isinstance(part, Signal))])
    pieces = int(breaks.searchsorted(known))
    return Curve(breaks[: pieces + 1], coefficients[:pieces], np.unique(np.concatenate([p.corners for p in parts])))


def _evaluate(function: Callable[..., Any], times: Array, name: str) -> Array:
    values = _all_at_once(function, times)
    if values is None:
        values = _one_by_one(function, times, name)
    if not np.isfinite(values).all():
        raise FimError(f"{name} is NaN or infinite at t = {times[~np.isfinite(values).all(axis=1)][0]:.6g}.")
    return values


def _one_by_one(function: Callable[..., Any], times: Array, name: str) -> Array:
    results = []
    for t in times.tolist():
        try:
            results.append(function(t))
        except Exception as error:
            raise FimError(
                f"{name} must be a function of time alone, but at t = {t:.6g} it raised {error!r}."
            ) from error
    values = as_array(results, f"What {name} returns")
    return values.reshape(len(times), values.size // len(times))


def _all_at_once(function: Callable[..., Any], times: Array) -> Array | None:
    """The values from one call on the whole array, if the function takes arrays and agrees with single calls."""
    spots = np.linspace(0, len(times) - 1, 8).astype(int)
    try:
        with np.errstate(all="ignore"):
            values = np.atleast_2d(np.array(function(times.copy()), dtype=float))
        singles = _one_by_one(function, times[spots], "")
    except Exception:
        return None
    for candidate in (values, values.T):
        if candidate.shape == (len(times), singles.shape[1]) and np.allclose(candidate[spots], singles, 1e-12, 0):
            return candidate
    return None
