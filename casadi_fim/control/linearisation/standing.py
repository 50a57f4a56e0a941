"""How an iterate stands to its limits, judged on the motion itself and not on the rows that stand for them."""

import numpy as np

from casadi_fim.control.linearisation.rows import Groups
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.curves.curve import subdivide
from casadi_fim.numerics.values.arrays import Array, Mask

# As fractions of a limit's size: what counts as met; what a descent has to reach; and where a path limit holds it.
PATH_TOLERANCE, END_TOLERANCE = 1e-4, 1e-5
PATH_AIM, END_AIM = 4e-5, 1e-6
HELD_WITHIN = 3e-5
# A firm limit's rows lie this far out, so that a motion may start or end on it (as Ipopt relaxes bounds).
ALLOWANCE = 1e-6


class Standing:
    """Arrays over the groups: the greatest `excess`, and the `sizes` that it is measured in.

    A size is the bound, but within a factor of 100 of the greatest distance from it, or 10 for a limit at the end.
    `least_sizes` serve where both are zero. A `thorough` look also goes between the steps of the integration.
    """

    def __init__(
        self, iterate: Iterate, groups: Groups, least_sizes: Array | float = 0.0, thorough: bool = False
    ) -> None:
        self.groups, self.excess, distances = groups, np.full(len(groups), -np.inf), np.zeros(len(groups))
        for index, motions in enumerate(iterate.motions * bool(groups.each)):
            own = groups.of_run(index)
            for motion in motions:
                excess, distance = self._of_motion(motion, thorough)
                self.excess[own], distances[own] = (
                    np.maximum(self.excess[own], excess),
                    np.fmax(distances[own], distance),
                )
        bounds = np.abs(groups.bounds)
        sizes = np.minimum(
            np.maximum(bounds, distances * np.where(groups.is_path, 0.01, 0.1)), np.maximum(distances, 0.01 * bounds)
        )
        self.sizes = np.maximum(np.where(bounds > 0, sizes, np.maximum(distances, least_sizes)), 1e-300)
        if target := iterate.problem.target:
            self.excess[-1], self.sizes[-1] = np.log(iterate.criterion.exact / target.bound), 1.0
        self.violations = np.nan_to_num(self.excess, nan=np.inf).clip(0, 1e300 * self.sizes.clip(max=1)) / self.sizes
        self.breaches = self.violations / np.where(groups.is_path, PATH_TOLERANCE, END_TOLERANCE)
        self.breach = float(self.breaches.max())

    @property
    def is_met(self) -> bool:
        return self.breach <= 1

    @property
    def is_near(self) -> bool:
        return bool((self.violations <= np.where(self.groups.is_path, PATH_AIM, END_AIM)).all())

    @property
    def is_held(self) -> Mask:
        """Which groups are path limits that a descent from here keeps to."""
        return self.groups.is_path & (self.violations <= HELD_WITHIN)

    def _of_motion(self, motion: Motion, thorough: bool) -> tuple[Array, Array]:
        groups, values = self.groups, motion.values
        path = groups.path_excess(path_quantities(motion, thorough))
        ends, bounds = groups.end_excess(motion), groups.bounds[1 + groups.paths : 1 + groups.each]
        ends = np.where(groups.is_equality[1 + groups.paths : 1 + groups.each], np.abs(ends), ends)
        integrals = values.integrands.shape[1] - 1
        spread = np.concatenate([
            np.maximum(motion.plan.mesh.weights.ravel() @ np.abs(values.integrands[:, 1:]), np.abs(bounds[:integrals])),
            np.fmax.reduce(np.abs(values.final[:, 1:] - bounds[integrals:])),
        ])  # fmt: skip
        return np.concatenate([path.max(axis=0), ends]), np.concatenate([np.fmax.reduce(np.abs(path)), spread])


def path_quantities(motion: Motion, thorough: bool) -> Array:
    """At the nodes and between them."""
    if not motion.values.path.size:
        return motion.values.path
    parts = [motion.values.path, motion.path_between]
    if thorough:
        parts.append(motion.run.equations.values(*motion.points(dense_times(motion)))[0])
    return np.concatenate(parts)


def dense_times(motion: Motion) -> Array:
    edges = np.union1d(motion.curve.breaks, motion.plan.input.breaks.clip(0, motion.run.duration))
    return subdivide(edges, np.linspace(0, 1 - 1e-9, min(4 + 1000 // len(edges), 12))).ravel()
