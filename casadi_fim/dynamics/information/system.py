"""The equations whose solution holds the information, for samples or for the integral.

The state z stacks x, the sensitivities that are not structurally zero, and the states of the noise's filter, if any.
With w the time weight, summed over the samples or integrated:

    F = sum of w (R'R + remainder) + w(0) R0'R0

The integral counts one sample per unit of time. With Gamma = dy/dp and white noise of variance v, an output's rows of R
are Gamma / sqrt(v), and (dv/dp) / (sqrt(2) v) for what the variance tells (the Slepian-Bangs formula).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics.experiment.formula import Derivatives
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.information.filter import NoiseFilter
from casadi_fim.dynamics.information.sensors import Sensors
from casadi_fim.dynamics.model import Model, derived
from casadi_fim.dynamics.noise import noise_of
from casadi_fim.dynamics.sensitivity import ExtendedModel, extend
from casadi_fim.errors import FimError
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.values.arrays import Array


class InformationSystem:
    """SX expressions in `t`, `z`, `u` and `c`.

    - `rate` is dz/dt, and `jump` is z just after a sample, or None if samples leave it alone.
    - `rows` is R, with a column for each parameter. At a sample it reads z before the jump.
    - `remainder` is None, unless the noise is coloured and its own sizes depend on the parameters.
    - `start_rows` is R0, read at t = 0. It is None, unless a drift with no white part is measured throughout.
    """

    def __init__(self, extended: ExtendedModel, sampled: bool) -> None:
        self.model, self.extended, self.sampled = extended.model, extended, sampled
        self.t, self.u, self.c = extended.t, extended.u, extended.p
        self.states: int = extended.x.numel()
        self.blocks = extended.blocks if self.states else None  # With no states, z has no leading block.
        self.z, self.rate = extended.state, extended.rate
        self.jump = self.remainder = self.start_rows = None
        sensors, noise = Sensors(extended), noise_of(self.model)
        pure = np.flatnonzero(~noise.white & (not sampled)).tolist()
        others = [output for output in range(len(noise.white)) if output not in pure]
        self._filter = None
        if noise.disturbed.any() or noise.drifting[others].any():
            self._filter = found = NoiseFilter(sensors, others, sampled)
            self.z, self.rate = ca.vertcat(self.z, found.state), ca.vertcat(self.rate, found.rate)
            self.jump = ca.vertcat(extended.state, found.jump) if sampled else None
            self.rows, self.remainder = found.rows, found.remainder
        else:
            self.rows = sensors.white_rows(others)
        if pure:
            self.start_rows, rows = sensors.pure_drift_rows(pure)
            self.rows = ca.vertcat(self.rows, rows)
        self.size: int = self.z.numel()

    def across(self, z: ca.SX | None = None, c: ca.SX | None = None) -> Callable[[Any], tuple[ca.SX, ca.SX]] | None:
        """For `Kernel(across=)`: the jump at a switch, in a kernel with these symbols for `z` and `c`."""
        z, count = self.z if z is None else z, self.extended.state.numel()
        plain, found = self.extended.across(z[:count], c), self._filter
        if plain is None or found is None or not noise_of(self.model).disturbed.any():
            return plain

        def with_filter(crossing: Any) -> tuple[ca.SX, ca.SX]:
            x, (symbols, values) = z[: self.states], plain(crossing)
            moved = found.carried(z[count:], ca.jacobian(crossing.carried(x), x))
            return ca.vertcat(symbols, z[count:]), ca.vertcat(values, moved)

        return with_filter

    @functools.cached_property
    def kernel(self) -> Kernel:
        """Reads the input as its curve and c as its constants. Its event, if it has one, is a sample."""
        if self._filter is None:
            return self.extended.kernel
        event = None if self.jump is None else (ca.SX(0, 1), self.jump)
        return Kernel(self.t, self.z, self.u, self.c, self.rate, self.blocks, event=event, across=self.across())

    def start(self, setup: Setup, constants: Array) -> Array:
        """z before any dose at t = 0. Its derivative in a plain initial state is 1 in that state's own entry."""
        if self.start_rows is not None and (setup.dose_times > 0).any():
            raise FimError(
                "Measured throughout, a drift with no white part shows the step of a dose exactly, so the information "
                "is infinite. Give the Noise a deviation, or the experiment sample_times."
            )
        start = self.extended.pack(*setup.start(constants, 1, self.extended.unknowns))
        return start if self._filter is None else np.r_[start, self._filter.start]

    def start_jacobian(self, setup: Setup, constants: Array) -> Array:
        """(size, constants)."""
        return self._jacobian(setup.start(constants, 2))

    def doses(self, setup: Setup, constants: Array) -> Array:
        """(doses, size): what each adds to z. Its derivative in a plain amount is 1 in the dosed state's own entry."""
        added = setup.extended_doses(self.extended, constants)
        return np.hstack([added, np.zeros((len(added), self.size - added.shape[1]))])

    def dose_jacobians(self, setup: Setup, constants: Array) -> Array:
        """(doses, size, constants)."""
        jacobians = [self._jacobian(dose) for dose in setup.each_dose(constants, 2)]
        return np.reshape(jacobians, (len(jacobians), self.size, len(constants)))

    def _jacobian(self, values: Derivatives) -> Array:
        jacobian = np.zeros((self.size, values.first.shape[1]))
        for k, column in enumerate(jacobian.T):
            column[: self.extended.state.numel()] = self.extended.pack(values.first[:, k], values.second[:, :, k])
        return jacobian

    def sizes(self, start: Array, constants: Array) -> Array:
        """A first guess at the size of each entry of z, from its `start`."""
        sizes = self.extended.sizes(start[: self.states], constants)
        return sizes if self._filter is None else np.r_[sizes, self._filter.sizes(start[: self.states], constants)]


def information_system(model: Model, sampled: bool, setups: Sequence[Setup]) -> InformationSystem:
    """One that serves all these `setups`. It does not depend on their numbers."""
    extended = extend(model, 1, seeded=np.any([setup.seeded for setup in setups], axis=0))
    key = ("information", sampled, extended.present.tobytes())
    return derived(model, key, lambda: InformationSystem(extended, sampled))
