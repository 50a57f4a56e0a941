"""The projection of a step, with feedback from the gains that a Riccati factorisation leaves behind."""

import numpy as np

from casadi_fim.control import tuning
from casadi_fim.control.linearisation.linearisation import Linearisation, feedback_states
from casadi_fim.control.linearisation.scaling import Scaling
from casadi_fim.control.problem.run import Decision
from casadi_fim.control.projection.forward import Projector
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.values.arrays import Array


def regulator_factors(linearisation: Linearisation, scaling: Scaling) -> Array | None:
    """Of a regulator that counts states and inputs alike. None if all is stable."""
    discretisation, qp = linearisation.discretisation, linearisation.qp
    if not discretisation.is_cut:
        return None
    return qp.factor(np.zeros(qp.transitions.shape), scaling.stage_metric, np.zeros(len(qp.row_stages)))


def projected(
    project: Projector, linearisation: Linearisation, vectors: Array, factors: Array | None, rtol: float, trial: bool
) -> Iterate:
    """The iterate that a step of these stage `vectors` leads to. Raises IntegrationError."""
    old, discretisation, rollouts = linearisation.iterate, linearisation.discretisation, []
    unknowns, (low, high) = linearisation.qp.unknowns, discretisation.interior
    moved = np.minimum(np.maximum(linearisation.position[: len(unknowns)] + vectors.ravel()[unknowns], low), high)
    for index, (box, own) in enumerate(zip(discretisation.boxes, discretisation.unknowns, strict=True)):
        decision, feedback = old.decisions[index].with_unknowns(moved[own]), None
        if len(decision.times) and not (box.values(decision.unknowns) < 0).all():
            raise IntegrationError("The step puts the sample times out of order.")
        if factors is not None and len(decision.mesh.feedback_times):
            feedback = _Feedback(linearisation, index, vectors, factors)
        rollouts.append(project(index, decision, rtol, old.smoothing, feedback, trial=trial))
    return Iterate(old.problem, rollouts, rtol, old.smoothing)


class _Feedback:
    """Steers one run back towards the states that the step predicted, from each feedback time to the next."""

    def __init__(self, linearisation: Linearisation, index: int, vectors: Array, factors: Array) -> None:
        discretisation, self._qp, self._factors = linearisation.discretisation, linearisation.qp, factors
        frame, places = discretisation.frames[index], discretisation.feedback_places(index)
        self._box, self._places = discretisation.boxes[index], places[0] % self._qp.shape[1]
        self._predicted = feedback_states(linearisation.iterate.rollouts[index]) + vectors.ravel()[places]
        stages = np.append(discretisation.feedback_stages(index), frame.cells.stop - 1)
        self._stages, self._firsts = stages.tolist(), frame.opened.cumsum()[stages - frame.first - 1].tolist()
        self._is_opened = np.arange(self._qp.shape[1], 0, -1) <= self._qp.opened[:, None]
        self._deviation = np.zeros(self._qp.shape[1])

    def __call__(self, decision: Decision, number: int, states: Array) -> Decision:
        (start, end), own = self._stages[number : number + 2], slice(*self._firsts[number : number + 2])
        self._deviation[self._places] = states - self._predicted[number]
        response = self._qp.response(self._deviation, range(start, end + 1), self._factors)
        if not np.isfinite(response.sum()):
            raise IntegrationError("The feedback overflows.")
        self._deviation, unknowns = response[-1], decision.unknowns.copy()
        before, share = unknowns[own], tuning.FEEDBACK_TO_BOUNDARY
        low, high = (before + share * (side[own] - before) for side in (self._box.low, self._box.high))
        unknowns[own] = np.minimum(np.maximum(before + response[:-1][self._is_opened[start:end]], low), high)
        return decision.with_unknowns(unknowns)
