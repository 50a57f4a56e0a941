"""What disturbs a model: the user's description of it, and the one form in which every verb reads it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import casadi as ca
import numpy as np

from casadi_fim.dynamics import expressions
from casadi_fim.errors import FimError
from casadi_fim.numerics.values.aliases import Expression
from casadi_fim.numerics.values.arrays import Array, Mask, finite_array, read_only, symmetric_matrix

if TYPE_CHECKING:
    from casadi_fim.dynamics.model import Model

_SIZES = ("deviation", "proportional", "drift", "drift_time")


@dataclass(frozen=True, eq=False)
class Noise:
    """One output's noise: white, of variance `deviation`^2 + (`proportional` y)^2, and added to ln y if `log`.

    `drift` adds a stationary Ornstein-Uhlenbeck process of that standard deviation, with time constant `drift_time`.
    Each is a number, or an expression in the model's symbols: one that holds a parameter is fitted.
    """

    deviation: Expression = 0
    _: KW_ONLY
    proportional: Expression = 0
    log: bool = False
    drift: Expression = 0
    drift_time: Expression | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.log, bool | np.bool_):
            raise FimError(f"Noise's log must be True or False, but is {self.log!r:.60}.")
        for name in _SIZES:
            if name != "drift_time" or self.drift_time is not None:
                object.__setattr__(self, name, _size(getattr(self, name), f"Noise's {name}"))
        if all(map(_is_zero, (self.deviation, self.proportional, self.drift))):
            raise FimError("This Noise is zero, so one sample would be exact. Give a deviation, proportional or drift.")
        if not _is_zero(self.drift) and (self.drift_time is None or _is_zero(self.drift_time)):
            raise FimError("Noise with a drift needs a positive drift_time, the time over which the drift changes.")


NoiseLike: TypeAlias = Noise | Expression | Sequence[Noise | Expression] | Mapping[str, Noise | Expression]


def _size(given: Any, name: str) -> Expression:
    if isinstance(given, ca.SX | ca.MX) and given.numel() == 1:
        return _size(ca.evalf(given), name) if given.is_constant() else given
    if isinstance(given, ca.SX | ca.MX) or (value := finite_array(given, name)).size != 1 or value.item() < 0:
        raise FimError(f"{name} must be one expression, or one number that is not negative, but is {given!r:.60}.")
    return value.item()


def _is_zero(size: Expression) -> bool:
    return isinstance(size, float) and size == 0


@dataclass(frozen=True)
class NoiseModel:
    """The functions take (t, x, u, c). What is measured is `measured` + drift + white noise."""

    known: bool  # Whether the user described the sensors' noise. If not, the covariance is the identity.
    measured: ca.Function  # The outputs, or their logarithms where `log`.
    covariance: ca.Function  # Of the white part. Diagonal unless it is `constant`.
    drift: ca.Function  # Each output's standard deviation, or 0.
    drift_time: ca.Function  # Each output's time constant, or 1.
    process: ca.Function  # Each state's s, or 0: the intensity is its square.
    log: Mask  # For each output.
    white: Mask  # The outputs that have a white part.
    drifting: Mask  # The outputs that drift.
    disturbed: Mask  # The states that have process noise.
    constant: Array | None  # The covariance, if the sensors' noise is nothing but that matrix of numbers.

    @property
    def plain(self) -> bool:
        """Constant white noise on the outputs, and no other."""
        return self.constant is not None and not self.disturbed.any()

    @property
    def coloured(self) -> bool:
        """Whether errors at different times are related."""
        return bool(self.drifting.any() or self.disturbed.any())


def noise_of(model: "Model") -> NoiseModel:
    return model._noise


def describe_noise(
    model: "Model", function_of: Callable[[Any, str], ca.Function], noise: Any, covariance: Any, process_noise: Any
) -> NoiseModel:
    """From a `Model`'s three arguments. `function_of` turns expressions in its symbols into functions."""
    if noise is not None and covariance is not None:
        raise FimError("Give noise or noise_covariance, not both: noise_covariance is short for constant white noise.")
    noises = _for_each_output(Noise(1.0) if noise is None else noise, model.output_names)
    point = model.output.sx_in()
    sizes = {
        name: function_of([1.0 if (size := getattr(n, name)) is None else size for n in noises], f"noise ({name})")
        for name in _SIZES
    }
    y, log = model.output(*point), np.array([n.log for n in noises])
    white = ca.diag(sizes["deviation"](*point) ** 2 + (sizes["proportional"](*point) * y) ** 2)
    drifting, constant = np.array([not _is_zero(n.drift) for n in noises]), None
    if covariance is not None:
        constant = symmetric_matrix(covariance, "noise_covariance", model.output_names, definite=True)
        white = ca.SX(ca.DM(constant))
    elif white.is_constant() and not (log | drifting).any():
        constant = ca.evalf(white).full()
    disturbances = _for_each_state(process_noise, model.state_names)
    return NoiseModel(
        known=noise is not None or covariance is not None,
        measured=ca.Function(
            "f", point, [ca.vertcat(*(ca.log(y[i]) if n.log else y[i] for i, n in enumerate(noises)))]
        ),
        covariance=ca.Function("f", point, [ca.densify(white)]),
        drift=sizes["drift"],
        drift_time=sizes["drift_time"],
        process=function_of(disturbances, "process_noise"),
        log=log,
        white=np.array([not (_is_zero(n.deviation) and _is_zero(n.proportional)) for n in noises]),
        drifting=drifting,
        disturbed=np.array([not _is_zero(size) for size in disturbances], dtype=bool),
        constant=None if constant is None else read_only(constant),
    )


def _for_each_output(given: Any, names: Sequence[str]) -> list[Noise]:
    """A number or an expression stands for a standard deviation."""
    return [entry if isinstance(entry, Noise) else Noise(entry) for entry in _one_each(given, names, "noise", None)]


def _for_each_state(given: Any, names: Sequence[str]) -> list[Expression]:
    listed = _one_each(0.0 if given is None else given, names, "process_noise", 0.0)
    return [_size(entry, f"The process_noise of {name}") for entry, name in zip(listed, names, strict=True)]


def _one_each(given: Any, names: Sequence[str], name: str, default: float | None) -> list[Any]:
    given = expressions.in_order(given, names, name, default)
    listed = ca.vertsplit(ca.vec(given)) if isinstance(given, ca.SX | ca.MX | ca.DM) else expressions.entries(given)
    if len(listed) == 1 and not isinstance(given, list | tuple):
        return listed * len(names)
    if len(listed) != len(names):
        raise FimError(f"{name} must be one for all, or one for each of {', '.join(names)}, but has {len(listed)}.")
    return listed
