"""Names for what the public functions accept, so that a signature tells an editor's user what to pass."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import casadi as ca
from numpy.typing import ArrayLike

from casadi_fim.numerics.curves.curve import Curve

# One number for each state, input, output or parameter: in their order, or by name. A pandas Series is an ArrayLike.
Values: TypeAlias = ArrayLike | Mapping[str, float]
# A symmetric matrix, its diagonal in order or by name, or one number for the whole diagonal.
Matrix: TypeAlias = ArrayLike | Mapping[str, float]
Scale: TypeAlias = Literal["relative"] | Values

Side: TypeAlias = Values | Sequence[float | None] | None
# (low, high), or {name: (low, high)}. None is no bound.
Bounds: TypeAlias = Sequence[Side] | ArrayLike | Mapping[str, Sequence[float | None]]

Expression: TypeAlias = ca.SX | ca.MX | ca.DM | float
Expressions: TypeAlias = Expression | Sequence[Expression] | ArrayLike
Symbols: TypeAlias = ca.SX | ca.MX | Sequence[ca.SX | ca.MX]

# A constant, a Python function of time or a Signal; or a dict of those by name.
TimeFunction: TypeAlias = ArrayLike | Callable[[Any], Any] | Curve
TimeFunctions: TypeAlias = TimeFunction | Mapping[str, TimeFunction]

# In `X | MaybeNone`: None only if the user left it out, which they know, so a type checker asks for no test.
MaybeNone: TypeAlias = Any
