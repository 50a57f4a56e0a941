"""A look along an iterate's motions: how its costs vary, and how far its unknowns can move its states and limits."""

import functools

import numpy as np

from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.projection.motion import Motion
from casadi_fim.numerics.values.arrays import Array

_SAME = 0.2  # A survey only sets scales, so it serves until the cost or the inputs' sizes change by this fraction.


class Survey:
    """`sizes` are the unknowns'."""

    def __init__(self, local: Local, input_sizes: list[Array], sizes: Array) -> None:
        self._local, self._input_sizes, self._sizes = local, input_sizes, sizes

    def fits(self, local: Local, input_sizes: list[Array], unit: float) -> bool:
        """Whether another iterate is much the same."""
        ratios = np.concatenate([[1.0], *map(np.divide, input_sizes, self._input_sizes)])
        change = abs(local.iterate.cost.smooth - self._local.iterate.cost.smooth)
        return local.slots == self._local.slots and change < _SAME * unit and np.abs(ratios - 1).max() < _SAME

    @functools.cached_property
    def cost_figures(self) -> Array:
        """Those of `_cost_figures`, summed over the runs and averaged over the scenarios."""
        runs = zip(self._local.iterate.motions, self._input_sizes, strict=True)
        return (
            np.sum([_cost_figures(m, sizes) for motions, sizes in runs for m in motions], axis=0)
            / self._local.slots.scenarios
        )

    @functools.cached_property
    def _probes(self) -> Array:
        """The stage vectors for a few changes of the unknowns' sizes, from steady to quick."""
        local, count = self._local, len(self._sizes)
        changes = np.zeros((len(local.visible), 3))
        phases = np.arange(count)[:, None] * np.array([0.0, 9.0 / count, 1.0])
        phases[:, 2] **= 2
        changes[:count] = np.cos(phases) * self._sizes[:, None]
        return np.moveaxis(local.expanded(changes), 2, 0).copy()

    @functools.cached_property
    def reach(self) -> Array:
        """How far such a change moves each group of rows."""
        local = self._local
        return local.rows.greatest(np.abs([local.chain.rows(probe) for probe in self._probes]).max(axis=0)).clip(0)

    @functools.cached_property
    def state_sizes(self) -> list[list[Array]]:
        """For each run and scenario: how far x ranges, or can be moved. Zero for a state that does neither."""
        local, sizes = self._local, []
        for index, motions in enumerate(local.iterate.motions):
            reached = np.abs(self._probes[:, local.cells(index)]).max(axis=(0, 1))
            own = (
                reached[local.slots.states(scenario)][: local.iterate.problem.states]
                for scenario in range(len(motions))
            )
            sizes.append(
                [np.maximum(np.ptp(motion.nodes[1], axis=0), moved) for motion, moved in zip(motions, own, strict=True)]
            )
        return sizes


def _cost_figures(motion: Motion, input_sizes: Array) -> tuple[float, float, float]:
    """How much the user's costs vary along a motion; what their curvature makes of its input, and of the sizes."""
    equations = motion.run.equations
    if not equations.has_price:
        return 0.0, 0.0, 0.0
    weights, values, (_, states, inputs, *_) = motion.plan.mesh.weights.ravel(), motion.values, motion.nodes
    running = positive(values.integrands[:, 0] - np.nanmin(values.integrands[:, 0]))
    variation = float(weights @ running)
    if equations.has_final_cost:
        variation += float(positive(np.abs(motion.final_slope[: equations.states])) @ np.ptp(states, axis=0))
    curvatures = positive(np.abs(values.curvatures[:, values.curvatures.shape[1] - len(input_sizes) :])) / 2
    return (
        variation,
        float(weights @ (curvatures * inputs**2).sum(axis=1)),
        float(weights @ curvatures @ input_sizes**2),
    )


def positive(values: Array) -> Array:
    return np.where((values > 0) & (values < np.inf), values, 0.0)
