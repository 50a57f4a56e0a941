"""An input, judged by integrating it again at the tight tolerance."""

from dataclasses import dataclass, field, replace

import numpy as np

from casadi_fim.control.history import Step, Stop
from casadi_fim.control.limits import Limit
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.merit import Cost, evaluate_cost
from casadi_fim.control.penalty import Penalty, dense_times
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Feedback, Law, Motion, Projector
from casadi_fim.control.search import Search
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE

# An open-loop replay that amplifies errors more than this cannot be trusted to six digits.
UNREPLAYABLE = 1e6
_EXPORT_TOLERANCE = 1e-6
_REPLAY_AGREEMENT = 2e-5


@dataclass
class Candidate:
    """`breaches` has each limit's violation over its tolerance. `cost` is None where it is infinite."""

    motions: list[Motion]
    cost: Cost | None
    breaches: dict[Limit, float]
    stop: Stop = field(default_factory=lambda: Stop(False, ""))
    history: tuple[Step, ...] = ()

    @property
    def law(self) -> Law:
        return self.motions[0].law

    @property
    def value(self) -> float:
        return np.inf if self.cost is None else self.cost.total.exact

    @property
    def breach(self) -> float:
        """The worst one; 0 when every limit is met, give or take the difference between two integrations."""
        worst = max(self.breaches.values(), default=0.0)
        return worst if worst > 2 else 0.0


def judge(
    problem: Problem, law: Law, project: Projector | None = None, penalty: Penalty | None = None, trial: bool = False
) -> Candidate:
    """Raises IntegrationError."""
    motions = (project or Projector(problem))(law, TIGHT_TOLERANCE, trial=trial)
    if (accumulated := problem.accumulated) is not None and law.feedback is None:
        motions = [
            replace(m, totals=accumulated.without_noise(m.parameters, m.totals, law.feedforward)) for m in motions
        ]
    penalty = penalty or Penalty(problem, motions, 1.0, np.array([0.0, problem.duration]))
    breaches = dict(zip(penalty.limits, penalty.worst_breaches(motions).tolist(), strict=True))
    return Candidate(motions, evaluate_cost(problem, motions), breaches)


def within_bounds(problem: Problem, candidate: Candidate) -> bool:
    if not problem.is_bounded:
        return True
    inputs = candidate.law.feedforward.at(dense_times(candidate.motions))
    return bool(((inputs >= problem.low) & (inputs <= problem.high)).all())


def conclude(problem: Problem, search: Search) -> Candidate:
    """The search's input as a signal: on its own if it replays faithfully, else with its feedback."""
    basis, coefficients, feedback = search.space.basis, search.point.coefficients, search.space.feedback
    motion = search.point.motions[0]
    if feedback is not None:
        motion = search.project(motion.law, TIGHT_TOLERANCE)[0]
        basis, coefficients = basis.following(motion.input, motion.state.breaks, _EXPORT_TOLERANCE)
    signal = basis.signal(
        coefficients.clip(problem.low, problem.high) if basis.stepwise else _inside(problem, coefficients)
    )

    def replay(law: Law) -> Candidate:
        return judge(search.problem, law, search.project, search.merit.penalty)

    if feedback is None:
        return replay(Law(signal))
    closed = replay(Law(signal, Feedback(motion.state.select(slice(problem.states)), feedback.gain)))
    if amplifies(problem, closed.motions[0], UNREPLAYABLE):
        return closed
    try:
        opened = replay(Law(signal))
    except IntegrationError:
        return closed
    agrees = closed.cost is not None and abs(opened.value - closed.value) <= _REPLAY_AGREEMENT * closed.cost.magnitude
    return opened if agrees and opened.breach <= closed.breach else closed


def _inside(problem: Problem, coefficients: Array) -> Array:
    """Within the bounds by more than the rounding error of a spline."""
    margin = np.minimum(1e-11 * np.abs(coefficients).max(axis=0), (problem.high - problem.low) / 2)
    return coefficients.clip(problem.low + margin, problem.high - margin)
