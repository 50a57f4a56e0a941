"""What the three kinds of direction share: a model of the cost's curvature, and a damping that keeps steps in range."""

import copy

import numpy as np

from casadi_fim.control.direction.interior import Form
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.linearisation.tangent import NODES
from casadi_fim.control.problem.mesh import TO_BERNSTEIN
from casadi_fim.numerics.values.arrays import Array


class Rule:
    """On its own, it gives the shortest step that meets the linearised limits.

    `damping` times the cost's span weighs the squared size of a step. `tracks` is how many states the model needs,
    and `most_growth` the logarithm of how much errors may grow between checkpoints. A rule that `knows` its curvature
    can be believed about how much is left to gain.
    """

    tracks, most_growth, knows = 0, 7.0, False

    def __init__(self) -> None:
        self.damping = 1.0

    def prepare(self, local: Local, scales: Scales, multipliers: Array) -> None:
        """Called for each iterate, before `form`."""
        self._local, self._scales = local, scales

    def form(self) -> Form:
        return Form(
            with_diagonal(
                np.zeros(self._local.chain.transitions.shape),
                self.damping * self._scales.span * self._scales.stage_metric,
            )
        )

    def tolerance(self, steps: int) -> float:
        """The default, after that many steps."""
        return 1e-6

    def bolder(self) -> float:
        """A damping at which the model would not hide a gain."""
        return self.damping

    @property
    def understatement(self) -> float:
        """By what factor the gain that is left may exceed the model's."""
        return 1.0

    @property
    def is_convex(self) -> bool:
        """Whether it was so without help."""
        return True

    def convexify(self) -> None:
        """The model was not convex."""
        self.stiffen()

    def stiffen(self) -> None:
        """Its direction led nowhere."""
        self.damping *= 10

    def stepped(self, size: float, ratio: float) -> None:
        """A step of that `size` gained `ratio` times what the model predicted."""

    def learn(self, old: Local, new: Local, multipliers: Array, unit: float) -> None:
        """From two iterates on one mesh. `unit` is the old one's."""

    def on_mesh(self, old: Local, new: Local) -> "Rule":
        """For the same iterate on another mesh. This one stays as it is."""
        return copy.copy(self)


def with_diagonal(curvatures: Array, diagonal: Array) -> Array:
    total = curvatures.copy()
    total.reshape(len(total), -1)[:, :: total.shape[1] + 1] += diagonal
    return total


def term_weights(local: Local, index: int, scenario: int, multipliers: Array, costates: Array | None = None) -> Array:
    """At each node of a run, the Lagrangian's weights on the terms that `Equations.curvatures` takes."""
    groups, slots, block = local.rows.groups, local.slots, local.rows.blocks[index][scenario]
    quadrature, share = local.iterate.plans[index].mesh.weights[:, :, None], local.iterate.cost.gradient[scenario]
    ends, cells = multipliers[block.ends] * groups.end_signs, len(quadrature)
    first_path = slots.tracked + 1 + slots.integrals
    weights = np.zeros((cells, NODES, slots.tracked + 2 + groups.each))
    if costates is not None:
        weights[:, :, : slots.tracked] = quadrature * costates
    weights[:, :, slots.tracked : first_path] = quadrature * np.append(share, ends[: slots.integrals])
    if groups.paths:
        path = multipliers[block.path].reshape(cells, NODES, -1) * groups.path_signs
        weights[:, :, first_path : first_path + groups.paths] = TO_BERNSTEIN.T @ path
    weights[-1, -1, first_path + groups.paths :] = np.append(share, ends[slots.integrals :])
    return weights.reshape(cells * NODES, -1)


def finite_or_zero(values: Array) -> Array:
    """A curvature that does not exist, as that of a root at zero, is left to the damping."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)
