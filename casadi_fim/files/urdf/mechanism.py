"""A robot's torques in its standard parameters, in which they are linear: ten for each body, then the drives'."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from casadi_fim.files.urdf.bodies import Body
from casadi_fim.files.urdf.drives import Drives
from casadi_fim.files.urdf.newton_euler import standard_names, standard_parameters, torques
from casadi_fim.numerics.values.arrays import Array


@dataclass(frozen=True)
class Mechanism:
    bodies: list[Body]
    drives: Drives
    gravity: Array

    @property
    def inertial_count(self) -> int:
        return 10 * len(self.bodies)

    @property
    def names(self) -> list[str]:
        return standard_names(len(self.bodies)) + [term.name for term in self.drives.terms]

    @property
    def values(self) -> Array:
        """The file's."""
        inertial = [value for body in self.bodies for value in standard_parameters(body.pseudo_inertia)]
        return np.array(inertial + [term.value for term in self.drives.terms])

    def torques(self, standard: ca.SX, q: ca.SX, qd: ca.SX, qdd: ca.SX) -> ca.SX:
        inertial, others = ca.vertsplit(standard, [0, self.inertial_count, standard.numel()])
        return torques(self.bodies, self.gravity, inertial, q, qd, qdd) + self.drives.regressor(qd, qdd) @ others
