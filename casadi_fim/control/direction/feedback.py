"""The projection's feedback at the checkpoints, from the gains that a Riccati sweep leaves behind."""

import numpy as np

from casadi_fim.control.direction.rule import with_diagonal
from casadi_fim.control.linearisation.local import Local
from casadi_fim.control.linearisation.scales import Scales
from casadi_fim.control.problem.run import Plan
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.values.arrays import Array


def regulator_factors(local: Local, scales: Scales) -> Array | None:
    """Of a regulator that counts states and inputs alike, and spares what is on its bound. None if all is stable."""
    if not local.is_cut:
        return None
    weights, pairs = np.zeros(len(local.rows.group)), zip(local.rows.boxes, local.iterate.plans, strict=True)
    slacks = np.concatenate([box.values(plan.unknowns) for box, plan in pairs])
    weights[local.rows.group == 0] = 1e-4 / len(local.terms) / np.minimum(slacks, -1e-100) ** 2
    return local.chain.factor(with_diagonal(np.zeros(local.chain.transitions.shape), scales.stage_metric), weights)


def projected(
    project: Projector, local: Local, vectors: Array, factors: Array | None, tolerance: float, *, trial: bool = False
) -> Iterate:
    """The iterate that a step of these stage `vectors` leads to. Raises IntegrationError."""
    old, motions = local.iterate, []
    changes = local.by_run(vectors.ravel()[local.chain.unknowns])
    for index, (plan, change, box) in enumerate(zip(old.plans, changes, local.rows.boxes, strict=True)):
        plan = plan.with_unknowns(_kept_inside(plan.unknowns, change, box.low, box.high))
        if len(box.limits) and not (box.values(plan.unknowns) < 0).all():
            raise IntegrationError("The step breaks a limit on the input.")
        feedback = (
            None if factors is None or not len(plan.mesh.checkpoints) else _Feedback(local, index, vectors, factors)
        )
        motions.append(project(index, plan, tolerance, feedback, trial=trial))
    return Iterate(old.problem, motions, tolerance, old.smoothing)


class _Feedback:
    """Steers one run back towards the states that the step predicted."""

    def __init__(self, local: Local, index: int, vectors: Array, factors: Array) -> None:
        self._local, self._index, self._factors = local, index, factors
        self._places, motions = local.checkpoint_places(index), local.iterate.motions[index]
        states = np.stack([motion.state.at(motion.plan.mesh.checkpoints) for motion in motions], axis=1)
        self._expected = states + vectors.ravel()[self._places]

    def __call__(self, plan: Plan, number: int, states: Array) -> Plan:
        local, box = self._local, self._local.rows.boxes[self._index]
        strayed = (states - self._expected[number]).ravel()
        response = local.chain.sweep_on(strayed, self._places[number].ravel(), self._factors).ravel()
        if not np.isfinite(response).all():
            raise IntegrationError("The feedback overflows.")
        self._expected += response[self._places]
        change = local.by_run(response[local.chain.unknowns])[self._index]
        change[len(change) - len(plan.times) :] = 0.0
        return plan.with_unknowns(_kept_inside(plan.unknowns, change, box.low, box.high))


def _kept_inside(unknowns: Array, change: Array, low: Array, high: Array) -> Array:
    moved = unknowns + change
    for bounds, is_beyond in ((low, moved <= low), (high, moved >= high)):
        if is_beyond.any():
            moved[is_beyond] = 0.99 * bounds[is_beyond] + 0.01 * unknowns[is_beyond]
    return np.where(low < high, moved, unknowns)
