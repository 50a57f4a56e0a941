"""What the models of the Lagrangian's Hessian share: a regularisation that keeps steps in range."""

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.linearisation import Linearisation
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.numerics.cells.assembly import term_weights
from casadi_fim.numerics.cells.collocation import Pattern, condense
from casadi_fim.numerics.riccati.interior_point import Hessian
from casadi_fim.numerics.values.arrays import Array
from casadi_fim.numerics.values.copies import shallow_copy


class HessianModel:
    """On its own it has no curvature, which makes the step Levenberg and Marquardt's.

    `regularisation` times the cost's range weighs the squared size of a step. `state_count` is how many states the
    model needs, and `max_growth` the logarithm of how much errors may grow between feedback times. A model that
    `is_exact` can be believed about how much is left to gain. One that `is_indefinite` had to be made convex.
    """

    is_exact, is_indefinite, max_growth = True, False, tuning.MAX_GROWTH

    def __init__(self, state_count: int = 0) -> None:
        self.state_count, self.regularisation = state_count, tuning.FIRST_REGULARISATION

    def prepare(self, linearisation: Linearisation, scaling: Scaling, multipliers: Array) -> None:
        """Called for each iterate, before `hessian`."""
        self._scaling, self._blocks = scaling, np.zeros(linearisation.qp.transitions.shape)

    def hessian(self) -> Hessian:
        return Hessian(self._blocks, self.regularisation * self._scaling.cost_range * self._scaling.stage_metric)

    def default_tolerance(self, steps: int) -> float:
        return tuning.TOLERANCE

    def remaining(self, decrease: float) -> float:
        """What may be left to gain, when the model predicts that much."""
        return decrease

    def convexify(self) -> None:
        """The QP was not convex."""
        self.increase_regularisation()

    def increase_regularisation(self) -> None:
        """No step along its direction was acceptable."""
        least = tuning.REGULARISATION_AFTER_FAILURE
        self.regularisation = tuning.REGULARISATION_GROWTH * max(self.regularisation, least)

    def reduce_regularisation(self, negligible: float) -> bool:
        """So far that it hides no gain of more than `negligible`. False if it hides none already."""
        wanted = negligible / self._scaling.cost_range
        is_hiding = self.regularisation > wanted
        self.regularisation = wanted / tuning.REGULARISATION_GROWTH if is_hiding else self.regularisation
        return is_hiding

    def stepped(self, size: float, ratio: float) -> None:
        """A step of that `size` gained `ratio` times what was predicted. After Nielsen (1999), but quicker to fall."""
        if size < 1:
            growth = min(1 / size, tuning.REGULARISATION_GROWTH)
            self.regularisation = growth * max(self.regularisation, tuning.REGULARISATION_AFTER_FAILURE)
        elif ratio > 1 / 2:
            error = max(2 * abs(ratio - 1), 1 / tuning.MAX_REGULARISATION_DECREASE)
            decrease = min(error, 1 / tuning.MIN_REGULARISATION_DECREASE)
            self.regularisation = max(decrease * self.regularisation, tuning.MIN_REGULARISATION)

    def learn(self, old: Linearisation, new: Linearisation, multipliers: Array, decrease: float) -> None:
        """From two iterates on one mesh, and the decrease that was predicted at the old one."""

    def memory(self) -> "HessianModel | None":
        """A model that has only what this one has learnt, if anything, for a later descent on the same mesh."""
        return None

    def on_mesh(self, old: Linearisation, new: Linearisation) -> "HessianModel":
        """For the same iterate on another mesh. This one stays as it is."""
        return shallow_copy(self)


def add_curvature(
    blocks: Array, linearisation: Linearisation, index: int, scenario: int, pattern: Pattern, at_nodes: Array
) -> None:
    """To the stages' blocks, from weighted Hessians at the nodes of one run in one scenario."""
    discretisation = linearisation.discretisation
    places = (discretisation.frames[index].cells, *discretisation.slots.own_blocks[scenario])
    blocks[places] += condense(pattern, at_nodes, linearisation.maps[index][scenario])


def lagrangian_weights(
    linearisation: Linearisation, index: int, scenario: int, multipliers: Array, costates: Array | None = None
) -> Array:
    """On the terms of `Equations.hessian` at each node. The rates have none without `costates`."""
    share = linearisation.iterate.cost.gradient[scenario]
    return term_weights(linearisation.discretisation.placements[index][scenario], share, multipliers, costates)
