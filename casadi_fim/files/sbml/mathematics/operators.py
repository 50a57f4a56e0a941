"""MathML's operators, by their MathML names."""

import functools
import itertools
import math
import operator
from collections.abc import Callable

import casadi as ca

from casadi_fim.errors import FimError

Binary = Callable[[ca.SX, ca.SX], ca.SX]


def apply(name: str, arguments: list[ca.SX]) -> ca.SX:
    if name not in OPERATORS:
        raise FimError(f"the function {name} is neither defined nor supported.")
    function, least, most = OPERATORS[name]
    if not least <= len(arguments) <= most:
        raise FimError(f"{name} cannot take {len(arguments)} arguments.")
    return ca.SX(function(*arguments))


def _folded(step: Binary, empty: float = math.nan) -> Callable[..., ca.SX]:
    return lambda *terms: functools.reduce(step, terms) if terms else empty


def _logical(step: Binary, empty: float) -> Callable[..., ca.SX]:
    return lambda *terms: terms[0] != 0 if len(terms) == 1 else _folded(step, empty)(*terms)


def _chained(compare: Binary) -> Callable[..., ca.SX]:
    return lambda *terms: _folded(ca.logic_and, 1)(*itertools.starmap(compare, itertools.pairwise(terms)))


def _piecewise(*parts: ca.SX) -> ca.SX:
    values, conditions = parts[::2], parts[1::2]
    # Without an `otherwise` the rest is undefined: NaN, but only if the motion gets there.
    rest = values[-1] if len(parts) % 2 else ca.sqrt(_logical(ca.logic_or, 0)(*conditions) - 1)
    for value, condition in reversed(list(zip(values, conditions, strict=False))):
        rest = ca.if_else(condition, value, rest)
    return rest


def _factorial(n: ca.SX) -> ca.SX:
    if n.is_constant() and n.is_integer() and 0 <= float(n) <= 170:
        return float(math.factorial(int(n)))
    # CasADi has no gamma function. Stirling's series for (n + 15)! is exact to rounding.
    z = n + 15
    series = sum(term / z ** (2 * k + 1) for k, term in enumerate((1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)))
    logarithm = (z + 0.5) * ca.log(z) - z + math.log(2 * math.pi) / 2 + series
    return ca.exp(logarithm - ca.log(math.prod(n + k for k in range(1, 16))))


def _is(given: ca.SX, number: float) -> bool:
    return given.is_constant() and float(given) == number


_UNARY: dict[str, Callable[[ca.SX], ca.SX]] = {
    **{name: getattr(ca, name) for name in ("exp", "floor", "sqrt", "sign", "log10")},
    **{"abs": ca.fabs, "ceiling": ca.ceil, "factorial": _factorial, "ln": ca.log, "not": ca.logic_not},
}
for _name, _reciprocal in {"sin": "csc", "cos": "sec", "tan": "cot"}.items():
    for _h in ("", "h"):
        _forward, _inverse = getattr(ca, _name + _h), getattr(ca, f"a{_name}{_h}")
        _UNARY[_name + _h], _UNARY[f"arc{_name}{_h}"] = _forward, _inverse
        _UNARY[_reciprocal + _h] = functools.partial(lambda f, x: 1 / f(x), _forward)
        _UNARY[f"arc{_reciprocal}{_h}"] = functools.partial(lambda f, x: f(1 / x), _inverse)

_BINARY: dict[str, Binary] = {
    "divide": operator.truediv,
    "power": operator.pow,
    "root": lambda degree, x: ca.sqrt(x) if _is(degree, 2) else x ** (1 / degree),
    "log": lambda base, x: ca.log10(x) if _is(base, 10) else ca.log(x) / ca.log(base),
    "quotient": lambda a, b: ca.sign(a / b) * ca.floor(ca.fabs(a / b)),
    "rem": ca.fmod,
    "implies": lambda a, b: ca.logic_or(ca.logic_not(a), b),
    "neq": operator.ne,
}
_COMPARISONS = {"eq": operator.eq, "lt": operator.lt, "leq": operator.le, "gt": operator.gt, "geq": operator.ge}

# Each with the least and the most arguments that it takes.
OPERATORS: dict[str, tuple[Callable[..., ca.SX], float, float]] = {
    **{name: (function, 1, 1) for name, function in _UNARY.items()},
    **{name: (function, 2, 2) for name, function in _BINARY.items()},
    **{name: (_chained(compare), 1, math.inf) for name, compare in _COMPARISONS.items()},
    "plus": (_folded(operator.add, 0), 0, math.inf),
    "times": (_folded(operator.mul, 1), 0, math.inf),
    "minus": (lambda a, b=None: -a if b is None else a - b, 1, 2),
    "max": (_folded(ca.fmax), 1, math.inf),
    "min": (_folded(ca.fmin), 1, math.inf),
    "and": (_logical(ca.logic_and, 1), 0, math.inf),
    "or": (_logical(ca.logic_or, 0), 0, math.inf),
    "xor": (_logical(lambda a, b: ca.logic_not(a) != ca.logic_not(b), 0), 0, math.inf),
    "piecewise": (_piecewise, 1, math.inf),
}
