"""What one value adds to -2 ln(likelihood), as a function rho of its error r over its size."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from casadi_fim.numerics.values.arrays import Array, Mask

LossName: TypeAlias = Literal["squares", "huber", "student"]

# Huber's corner keeps 95% of the efficiency under normal noise, and Student's four degrees of freedom about as much.
_CORNER, _FREEDOM = 1.345, 4


class Terms(NamedTuple):
    rho: Array
    pull: Array  # rho' / 2
    weight: Array  # A positive stand-in for `bend`, for the search.
    bend: Array  # rho'' / 2


class Loss(NamedTuple):
    terms: Callable[[Array], Terms]
    mass: float  # The integral of exp(-rho / 2).


def _squares(r: Array) -> Terms:
    return Terms(r**2, r.copy(), np.ones_like(r), np.ones_like(r))


def _huber(r: Array) -> Terms:
    pull = r.clip(-_CORNER, _CORNER)
    return Terms(pull * (2 * r - pull), pull, _CORNER / np.maximum(np.abs(r), _CORNER), (pull == r).astype(float))


def _student(r: Array) -> Terms:
    weight = (_FREEDOM + 1) / (_FREEDOM + r**2)
    bend = weight * (_FREEDOM - r**2) / (_FREEDOM + r**2)
    return Terms((_FREEDOM + 1) * np.log1p(r**2 / _FREEDOM), weight * r, weight, bend)


LOSSES = {
    "squares": Loss(_squares, math.sqrt(math.tau)),
    "huber": Loss(
        _huber, math.sqrt(math.tau) * math.erf(_CORNER / math.sqrt(2)) + 2 * math.exp(-(_CORNER**2) / 2) / _CORNER
    ),
    "student": Loss(
        _student, math.sqrt(_FREEDOM * math.pi) * math.gamma(_FREEDOM / 2) / math.gamma((_FREEDOM + 1) / 2)
    ),
}


def _under_limit(r: Array) -> Terms:
    """rho = -2 ln Phi(-r), where the expectation lies r above the limit."""
    from scipy import special  # Slow to import.

    pull = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(r, -20) / math.sqrt(2))
    bend = np.where(r < 1e3, pull * (pull - r), 1.0)
    return Terms(-2 * special.log_ndtr(-r), pull, bend, bend)


def terms_of(loss: str, r: Array, censored: Mask) -> Terms:
    terms = LOSSES[loss].terms(r)
    if censored.any():
        for whole, part in zip(terms, _under_limit(r[censored]), strict=True):
            whole[censored] = part
    return terms


def likeliest_scale(loss: str, r: Array, censored: Mask, least: float) -> float:
    """The factor on the sizes, from `least` up, that makes these errors most likely."""
    count = int((~censored).sum())
    if not count:
        return 1.0
    if loss == "squares" and count == len(r):
        return max(math.sqrt(r @ r / count), least)
    from scipy.optimize import brentq  # Slow to import.

    def excess(logarithm: float) -> float:
        scaled = r / math.exp(logarithm)
        return float(terms_of(loss, scaled, censored).pull @ scaled - count)

    if excess(low := math.log(least)) <= 0:
        return least
    return math.exp(brentq(excess, low, math.log(np.abs(r).sum() * 2), xtol=1e-13))
