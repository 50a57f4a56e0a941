"""The parameter table: what is estimated, within which bounds, and under which prior."""

import math
from dataclasses import dataclass

import casadi as ca

from casadi_fim.files.petab.tables import Row

PARAMETER_COLUMNS = ("parameterId", "estimate")

_PRIORS = (
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
)
_SCALES = {"lin": (lambda p: p, lambda x: x), "log": (ca.log, ca.exp), "log10": (ca.log10, lambda x: ca.power(10, x))}
_LAPLACE_TIP = 1e-4  # Of its scale. The tip is rounded over this width, so that a fit has a derivative there.


@dataclass(frozen=True)
class Parameter:
    """All on the linear scale. `prior` is an expression that is standard normal a priori."""

    value: ca.SX  # A symbol if it is estimated, or else a number.
    nominal: float  # NaN if the table has none.
    low: float = -math.inf
    high: float = math.inf
    middle: float = math.nan  # Between the bounds, on the parameter's own scale.
    prior: ca.SX | None = None


def read_parameter(row: Row) -> Parameter:
    if (flag := row.text("estimate").lower()) not in ("0", "0.0", "false", "1", "1.0", "true"):
        raise row.error(f"estimate must be 0 or 1, but is {flag!r:.60}.")
    if flag in ("0", "0.0", "false"):
        return Parameter(ca.SX(row.number("nominalValue")), row.number("nominalValue"))
    symbol, scale = ca.SX.sym(row.id("parameterId")), row.choice("parameterScale", list(_SCALES))
    low, high = row.number("lowerBound"), row.number("upperBound")
    if scale != "lin" and low < 0:
        raise row.error(f"a parameter on the {scale} scale cannot have the lowerBound {low:g}. Bounds are linear.")
    kind, prior = row.choice("objectivePriorType", _PRIORS), None
    if not kind.lower().endswith("uniform"):
        prior = _prior(row, kind, _SCALES[scale][0](symbol) if kind.startswith("parameterScale") else symbol)
    elif row.text("objectivePriorParameters"):
        least, most = (_SCALES["lin" if kind == "uniform" else scale][1](end) for end in _prior_numbers(row))
        low, high = max(low, least), min(high, most)
    if not low <= high:
        raise row.error(f"the bounds and any uniform prior leave no value: from {low:g} to {high:g}.")
    nominal = row.number("nominalValue") if row.text("nominalValue") else math.nan
    middle = (low + high) / 2 if scale == "lin" or not low else math.sqrt(low * high)
    return Parameter(symbol, nominal, low, high, middle, prior)


def has_starting_prior(row: Row) -> bool:
    is_default = row.choice("initializationPriorType", _PRIORS) == _PRIORS[0]
    return not is_default or bool(row.text("initializationPriorParameters"))


def _prior_numbers(row: Row) -> tuple[float, float]:
    match row.overrides("objectivePriorParameters"):
        case (float(first), float(second)):
            return first, second
    raise row.error("objectivePriorParameters must be two numbers, such as 0;1.")


def _prior(row: Row, kind: str, value: ca.SX) -> ca.SX:
    """Half its square is minus the logarithm of the density, up to a constant."""
    centre, width = _prior_numbers(row)
    if width <= 0:
        raise row.error(f"the width of a {kind} prior must be positive, but is {width:g}.")
    # The density of p, where ln p has the named distribution, has a factor 1 / p. It tilts the cost by ln p.
    tilt = width if kind.startswith("log") else 0.0
    distance = ((ca.log(value) if tilt else value) - centre) / width
    if kind.lower().endswith("normal"):
        return distance + tilt
    if tilt >= 1:
        raise row.error(f"a logLaplace prior of scale {width:g} is not supported: from 1 on, its peak is at zero.")
    size = ca.sqrt(distance**2 + _LAPLACE_TIP**2)
    return distance * ca.sqrt(2 * (1 + tilt * distance / size) / size)
