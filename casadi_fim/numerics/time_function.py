"""Turning a user's constant, callable or signal into a curve, so that no Python runs inside an integration."""

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.numerics.approximation import approximate
from casadi_fim.numerics.arrays import Array, as_array, flat_array
from casadi_fim.numerics.curve import Curve
from casadi_fim.numerics.signal import Signal

TOLERANCE = 1e-10
# A pulse narrower than about 1/1500 of the duration can fall between the first samples.
_FIRST_PIECES = 256


def as_curve(given: Any, duration: float, name: str) -> Curve:
    if isinstance(given, Curve):
        given.require_cover(duration, name)
        return given
    if isinstance(given, ca.SX | ca.MX):
        raise FimError(f"{name} is a CasADi expression. Pass a constant, a Python function of time, or a Signal.")
    if not callable(given):
        return Signal([0.0], flat_array(given, name)[None], "hold")
    breaks = np.linspace(0.0, duration, _FIRST_PIECES + 1)
    return approximate(lambda times: _evaluate(given, times, name), breaks, TOLERANCE, name)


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
        with warnings.catch_warnings(action="ignore"):
            values = np.atleast_2d(np.array(function(times.copy()), dtype=float))
        singles = _one_by_one(function, times[spots], "")
    except Exception:
        return None
    for candidate in (values, values.T):
        if candidate.shape == (len(times), singles.shape[1]) and np.allclose(candidate[spots], singles, 1e-12, 0):
            return candidate
    return None
