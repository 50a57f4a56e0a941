"""What the descent asks of a way to choose its direction zeta."""

from typing import Protocol

from casadi_fim.control.basis import Basis
from casadi_fim.control.iterate import Iterate, Space
from casadi_fim.numerics.arrays import Array


class DirectionRule(Protocol):
    first_step: float  # Where the Armijo search begins.
    window: int  # The steps that have to be small for a descent to end.
    walls: list[Array]  # Recent changes in the gradient, which point across the narrowest valleys.

    def __call__(self, space: Space, point: Iterate, gradient: Array) -> Array:
        """zeta, as a change in the feedforward's coefficients."""

    def learn(self, step_size: float, step: Array, gradient_change: Array) -> None: ...

    def forget(self) -> bool:
        """Returns whether there was anything to forget."""

    def transfer(self, old: Basis, new: Basis) -> None:
        """Carry what was learnt over to a refined basis."""
