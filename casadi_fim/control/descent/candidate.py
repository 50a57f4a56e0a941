"""What a descent may return: an iterate integrated again at the tight tolerance, and looked at closely."""

from dataclasses import dataclass
from typing import NamedTuple

from casadi_fim.control import tuning
from casadi_fim.control.descent.history import Step
from casadi_fim.control.descent.refinement import with_fitting_grids
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.direction.hessian import HessianModel
from casadi_fim.control.linearisation.feasibility import Feasibility
from casadi_fim.control.linearisation.multipliers import Multipliers
from casadi_fim.control.linearisation.scaling import cost_scale
from casadi_fim.control.projection.iterate import Iterate
from casadi_fim.control.status import Status, Stop
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.values.arrays import Array


class Duals(NamedTuple):
    """What a converged descent knows besides its iterate. `of_inputs` are each run's `Box.bound_slopes`."""

    multipliers: Multipliers
    of_inputs: list[Array]
    hessian: HessianModel | None

    @staticmethod
    def at(state: SolverState, rows: Array) -> "Duals":
        multipliers = Multipliers.of(discretisation := state.linearisation.discretisation, rows)
        parts = zip(discretisation.boxes, multipliers.runs, state.iterate.rollouts, strict=True)
        of_inputs = [box.bound_slopes(own.box, rollouts[0].time_scale) for box, own, rollouts in parts]
        return Duals(multipliers, of_inputs, state.hessian.memory())


@dataclass(frozen=True)
class Candidate:
    """`reach` is the constraints', as `Feasibility` takes it. One `is_at_saddle` if its Hessian is indefinite."""

    iterate: Iterate
    feasibility: Feasibility
    input_sizes: list[Array]
    reach: Array | None
    cost_scale: float = 0.0
    stop: Stop = Stop(Status.STALLED, "")  # noqa: RUF009
    history: tuple[Step, ...] = ()
    is_at_saddle: bool = False
    duals: Duals | None = None

    @staticmethod
    def of(
        iterate: Iterate,
        input_sizes: list[Array],
        reach: Array | None = None,
        cost_scale: float = 0.0,
        thorough: bool = True,
    ) -> "Candidate":
        """Of an iterate at the tight tolerance. Only one that is looked at thoroughly may be returned."""
        iterate = with_fitting_grids(iterate, tuning.PASS_ERROR * TIGHT_TOLERANCE)
        return Candidate(iterate, Feasibility(iterate, reach, thorough), input_sizes, reach, cost_scale)

    @staticmethod
    def at(state: SolverState) -> "Candidate":
        """Raises IntegrationError."""
        iterate, sizes = state.integrated_again(TIGHT_TOLERANCE, state.project.for_results()), state.scaling.input_sizes
        return Candidate.of(iterate, sizes, state.scaling.reach, cost_scale(iterate, sizes))

    @property
    def cost(self) -> float:
        return self.iterate.written_cost

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better. Any candidate that meets the constraints beats any that does not."""
        return (0.0 if self.feasibility.is_acceptable else self.feasibility.worst, self.cost)

    def beats(self, other: "Candidate") -> bool:
        """By a clear margin."""
        margin = tuning.SAME_COST * other.cost_scale
        return (self.rank[0] * (1 + tuning.MIN_RESTORATION_PROGRESS), self.cost + margin) < other.rank
