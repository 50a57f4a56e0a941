"""What a model expects of each measurement: the one form in which every kind of noise reaches the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from casadi_fim.numerics.values.arrays import Array


class Response(NamedTuple):
    """How a small error in the state, which a filter follows by its drifts, moves at each sample."""

    rates: Array  # (samples, states, states): the derivatives of the state's rate in the state,
    drives: Array  # (samples, states, inputs + parameters): and in those.
    shown: Array  # (samples, outputs, states): those of the rows' errors.
    kept: Array | None  # (samples, states, states): what a filter's update leaves of it.


@dataclass(frozen=True)
class Forecast:
    """Each value is expected with a normal error of some size, independently of the values before it.

    The unknowns are the model's parameters, then the state at the start if that is free. All but `outputs` and
    `deviations` are zero in the gaps, and on the scale of the logarithm under log noise.
    """

    rows: Array  # (samples, outputs, unknowns + 1): the expectation's derivatives and its error, over the size.
    weights: Array  # (samples, outputs): one over the size.
    size_slopes: Array | None  # (samples, outputs, unknowns): the derivatives of ln(size), unless it is constant.
    curvatures: Array | None  # (samples, outputs, unknowns, unknowns): the second derivatives, over the size.
    outputs: Array  # (samples, outputs): the expectation, on the output's own scale.
    jacobian: Array  # (samples, outputs, unknowns): its derivatives.
    deviations: Array  # (samples, outputs): the error's standard deviation, whatever the other outputs' errors.
    states: Array  # (samples, states)
    final_state: Array  # (states,)
    final_jacobian: Array  # (states, unknowns)
    response: Callable[[], Response]


class Forecaster(Protocol):
    def __call__(self, parameters: Array, state: Array | None, accuracy: float, trial: bool) -> Forecast:
        """Raises IntegrationError. `state` replaces the experiment's initial state."""


def matrices(flat: Array, rows: int) -> Array:
    """A matrix for each sample, from its rows end to end. What is not finite is zero."""
    return np.where(np.isfinite(flat), flat, 0.0).reshape(len(flat), rows, flat.shape[1] // max(rows, 1))
