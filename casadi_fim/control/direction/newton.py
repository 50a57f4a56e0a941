"""Hauser's (2002) Newton direction: the exact Hessian of the Lagrangian, made convex where it is not."""

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.direction.hessian import HessianModel, add_curvature, lagrangian_weights
from casadi_fim.control.linearisation.feedback import regulator_factors
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling, finite_magnitudes
from casadi_fim.numerics.cells.collocation import Pattern
from casadi_fim.numerics.riccati.interior_point import Hessian
from casadi_fim.numerics.values.arrays import Array


class Newton(HessianModel):
    """Where a little regularisation does not make the QP convex, the Hessians at the nodes are shifted.

    A whole `shift` makes each diagonally dominant, as in the scaled Gershgorin method of Adjiman and others (1998).
    Only as much is taken as the factorisation needs: the dynamics and the constraints often make a QP convex whose
    nodes are not.
    """

    _shift = 0.0

    @property
    def is_indefinite(self) -> bool:  # type: ignore[override]
        return self._shift > 0

    def prepare(self, linearisation: Linearisation, scaling: Scaling, multipliers: Array) -> None:
        super().prepare(linearisation, scaling, multipliers)
        self._linearisation, self._at_nodes = linearisation, {}
        self._shift, self._last_shift, self._shifts = 0.0, self._shift, np.empty(0)
        slots, qp = linearisation.discretisation.slots, linearisation.qp
        # Under a regulator, if x is unstable: these are then the least-squares multipliers of the dynamics.
        gradient = qp.with_rows_added(linearisation.stage_gradient, multipliers)
        costates = qp.sweep_back(gradient, regulator_factors(linearisation, scaling))
        for index, rollouts in enumerate(linearisation.iterate.rollouts):
            for scenario, rollout in enumerate(rollouts):
                weights = lagrangian_weights(linearisation, index, scenario, multipliers, costates)
                pattern, hessian = rollout.run.equations.hessian(slots.followed)
                at_nodes = rollout.at_nodes(hessian, weights)[0]
                add_curvature(self._blocks, linearisation, index, scenario, pattern, at_nodes)
                self._at_nodes[index, scenario] = pattern, at_nodes

    def hessian(self) -> Hessian:
        plain = super().hessian()
        return plain._replace(blocks=plain.blocks + self._shift * self._shifts) if self._shift else plain

    def convexify(self) -> None:
        if self.regularisation < tuning.MAX_CONVEXIFYING_REGULARISATION or self._shift == 1:
            self.regularisation *= tuning.REGULARISATION_GROWTH
            return
        if not self._shifts.size:
            self._shifts = np.zeros(self._blocks.shape)
            for key, (pattern, at_nodes) in self._at_nodes.items():
                sizes = self._scaling.node_sizes(*key)
                shifts = _gershgorin_shifts(pattern, at_nodes, sizes)
                add_curvature(self._shifts, self._linearisation, *key, Pattern.diagonal(len(sizes)), shifts)
        growth = tuning.SHIFT_GROWTH
        self._shift = min(max(growth * self._shift, self._last_shift / growth, tuning.MIN_SHIFT), 1.0)


def _gershgorin_shifts(pattern: Pattern, hessians: Array, sizes: Array) -> Array:
    """Twice what each diagonal lacks for dominance, with the variables in units of their `sizes`.

    That mirrors a negative curvature. Raising it only to zero would leave a step along it without measure.
    """
    rows, columns = pattern.rows, pattern.columns
    others = finite_magnitudes(hessians) * (sizes[columns] / sizes[rows] * (rows != columns))
    return 2 * np.fmax(np.add.reduceat(others, pattern.starts[:-1], axis=1) - hessians[:, rows == columns], 0.0)
