"""The record of a solve's iterations, and their table in the log."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from casadi_fim.control.descent.line_search import Trial
from casadi_fim.control.descent.search_step import SearchStep
from casadi_fim.control.descent.state import SolverState
from casadi_fim.control.status import Status, Stop
from casadi_fim.numerics.progress import Progress

log = logging.getLogger("casadi_fim")
_HEADER = (
    "iter            cost  violation  opt_error        gap  regularis    penalty       step  ls  qp  pieces  cells"
)
_ROW = "%4d%s %14.7e %10.2e %10.2e %10.2e %10.2e %10.2e %10.2e %3d %3d %7d %6d"
_ROWS_PER_HEADER = 20


@dataclass(frozen=True)
class Step:
    """One iterate; number 0 is the start.

    `slope` and `step_size` describe the move that led here: DJ.zeta over the cost's scale, and the Armijo step.
    `violation` is the worst constraint's, relative to its size. `pieces` counts the pieces of the input's mesh.
    """

    iteration: int
    cost: float
    slope: float
    step_size: float
    violation: float
    pieces: int


class CutShortError(Exception):
    """Ends a descent from outside the algorithm, for the reason in `History.cut_short`."""


class History:
    """`best` is the state at the cheapest iterate within the constraints, since it was last cleared."""

    def __init__(self, max_iterations: int, callback: Callable[[Step], object] | None, display: Progress) -> None:
        self.steps: list[Step] = []
        self.best: SolverState | None = None
        self.cut_short: Stop | None = None
        self._max_iterations, self._callback, self._display = max_iterations, callback, display

    def record(self, state: SolverState, step: SearchStep | None = None, trial: Trial | None = None) -> None:
        """The state that this step and trial led to. Raises CutShortError."""
        iterate, number = state.iterate, len(self.steps)
        cost, pieces = float(iterate.cost.exact), sum(decision.mesh.basis.pieces for decision in iterate.decisions)
        slope = step.solution.slope / state.scaling.cost_scale if step else 0.0
        self.steps.append(
            Step(number, cost, slope, trial.size if trial else 0.0, state.feasibility.worst_scaled, pieces)
        )
        if state.feasibility.is_acceptable and (self.best is None or cost <= self.best.iterate.cost.exact):
            self.best = state.copy()
        if log.isEnabledFor(logging.DEBUG):
            _log(self.steps[-1], state, step, trial)
        self._display.advance(cost=cost)
        if number >= self._max_iterations:
            advice = "Raise max_iterations, or solve again from this result's experiment."
            self.cut_short = Stop(Status.MAX_ITERATIONS, f"Not converged after {number} iterations. {advice}")
        try:
            if self._callback is not None:
                self._callback(self.steps[-1])
        except StopIteration:
            self.cut_short = Stop(Status.STOPPED, f"The callback stopped the solve after {number} iterations.")
        if self.cut_short:
            raise CutShortError


def _log(record: Step, state: SolverState, step: SearchStep | None, trial: Trial | None) -> None:
    if record.iteration % _ROWS_PER_HEADER == 0:
        log.debug(_HEADER)
    error, qp_steps = (step.optimality_error, step.solution.steps) if step else (float("nan"), 0)
    log.debug(
        _ROW, record.iteration, " " if state.has_cost else "r", record.cost, record.violation, error, state.gap,
        state.hessian.regularisation, state.penalty.parameter, record.step_size, trial.tries if trial else 0, qp_steps,
        record.pieces, sum(len(decision.mesh.cells) - 1 for decision in state.iterate.decisions),
    )  # fmt: skip
