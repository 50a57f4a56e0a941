"""How a layer above adds a cost: a function of the Gram matrix of some rows along the motion of an extended state."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.sensitivity import extend
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array, Mask


class Beginning(NamedTuple):
    """z at t = 0 and what each dose adds to it, then their derivatives, on one more axis; the Gram matrix so far."""

    state: Array
    doses: Array
    state_slopes: Array
    dose_slopes: Array
    gram: Array | float = 0.0


class Extension(Protocol):
    """A state z that starts with the model's x, as SX expressions in `t`, `z`, `u` and the constants `c`.

    The Gram matrix is weight * (rows' rows + remainder), summed over the sample times or else integrated; the
    remainder may be empty. `jump` is z after a sample, if that changes it.
    `key` tells the extension from the model's others; `blocks` and `across` are a Kernel's.
    """

    key: Hashable
    t: ca.SX
    z: ca.SX
    u: ca.SX
    c: ca.SX
    rate: ca.SX
    rows: ca.SX
    remainder: ca.SX
    jump: ca.SX | None
    blocks: Any
    across: Any
    present: Mask  # Which entries of the paper's extended state, x and then each column of psi, z starts with.

    def begin(self, setup: Setup, constants: Array, with_slopes: bool) -> Beginning:
        """The slopes are in the constants, and may be left empty unless asked for."""

    def sizes(self, state: Array, constants: Array) -> Array:
        """A first guess at the size of z, from x."""


class NoExtension:
    """The model alone."""

    def __init__(self, model: Model) -> None:
        plain = self._plain = extend(model, 0)
        self.key: Hashable = None
        self.t, self.z, self.u, self.c, self.rate = plain.t, plain.state, plain.u, plain.p, plain.rate
        self.present = np.ones(self.z.numel(), bool)
        self.rows = self.remainder = ca.SX(0, 0)
        self.jump, self.blocks, self.across = None, plain.blocks, None

    def begin(self, setup: Setup, constants: Array, with_slopes: bool) -> Beginning:
        start = setup.start(constants, with_slopes)
        if not len(setup.dose_times):
            return Beginning(
                start.value, np.empty((0, len(start.value))), start.first, np.empty((0, *start.first.shape))
            )
        amounts = setup.dose_amounts(constants, with_slopes)
        dosed = np.eye(len(start.value))[setup.dose_states]
        return Beginning(
            start.value, dosed * amounts.value[:, None], start.first, dosed[:, :, None] * amounts.first[:, None]
        )

    def sizes(self, state: Array, constants: Array) -> Array:
        return self._plain.sizes(state, constants)


class Smoothed(NamedTuple):
    """A cost that holds a maximum, and a smooth stand-in for it.

    `gap` estimates how far the stand-in's optimum can be from the exact one. `gradient` is the stand-in's.
    """

    exact: float
    smooth: float
    gradient: Array
    gap: float = 0.0


class GramCost(Protocol):
    """A positive function of the Gram matrix, which adds up over the experiments. A `target` makes it a constraint."""

    name: str
    target: float | None

    def extension(self, setups: Sequence[Setup], index: int) -> Extension: ...

    def weight(self, duration: float) -> Curve: ...

    def __call__(self, parameters: Array, gram: Array, sharpness: float) -> Smoothed | None:
        """None where it is infinite. The stand-in tends to the exact cost as `sharpness` grows."""

    def of_many(self, parameters: Array, grams: Array) -> Array:
        """A quick likeness of the cost for a stack of matrices, which is finite for singular ones too."""

    def why_infinite(self, parameters: Array, gram: Array, experiments: Callable[[], list[Experiment]]) -> str:
        """Empty if it is finite, and not merely through rounding noise in the matrix of these experiments."""
