"""The information system, as the extended state that the descent differentiates."""

from collections.abc import Hashable

import casadi as ca
import numpy as np

from casadi_fim.control.problem.extension import Beginning
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.information import InformationSystem
from casadi_fim.errors import FimError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.values.arrays import Array


class InformationExtension:
    """An `Extension`, whose Gram matrix is the Fisher information."""

    def __init__(self, system: InformationSystem, weight: Curve) -> None:
        self._system, self._weight = system, weight
        self.key: Hashable = id(system)  # The model keeps its systems for as long as it lives.
        self.t, self.z, self.u, self.c = system.t, system.z, system.u, system.c
        self.rate, self.rows, self.jump = system.rate, system.rows, system.jump
        self.remainder = ca.SX(0, 0) if system.remainder is None else system.remainder
        self.blocks, self.across, self.present = system.blocks, system.across(), system.extended.present.ravel()

    def begin(self, setup: Setup, constants: Array, with_slopes: bool) -> Beginning:
        system = self._system
        state, doses = system.start(setup, constants), system.doses(setup, constants)
        slopes = (
            (system.start_jacobian(setup, constants), system.dose_jacobians(setup, constants))
            if with_slopes
            else (np.empty(0),) * 2
        )
        return Beginning(state, doses, *slopes, self._first_information(setup, constants, state, doses))

    def _first_information(self, setup: Setup, constants: Array, state: Array, doses: Array) -> Array | float:
        system = self._system
        if system.start_rows is None:
            return 0.0
        if setup.free.states or setup.free.settings or setup.free.doses:
            raise FimError(
                "A Free initial state, setting or dose cannot go with a drift that has no white part and is measured "
                "throughout. Give the Noise a deviation, or the experiment sample_times."
            )
        function = ca.Function("first", [self.t, self.z, self.u, self.c], [system.start_rows])
        rows = function(0.0, state + doses.sum(axis=0), setup.input(0.0), constants).full()
        return self._weight(0.0).item() * rows.T @ rows

    def sizes(self, state: Array, constants: Array) -> Array:
        return self._system.sizes(state, constants)
