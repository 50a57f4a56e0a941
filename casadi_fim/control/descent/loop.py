"""The paper's Algorithm 2, with limits: find a direction, search along it, project, and go on until nothing is left."""

import copy

from casadi_fim.control.descent.history import History, Stop
from casadi_fim.control.descent.line_search import Accepted, LineSearch
from casadi_fim.control.descent.position import Position
from casadi_fim.control.descent.stopping import Judge
from casadi_fim.control.direction.compass import Compass, Heading


class Descent:
    """`best` stands at the cheapest iterate so far that meets the limits."""

    def __init__(self, position: Position, history: History, tolerance: float | None) -> None:
        self.position, self.judge, self._history = position, Judge(position, tolerance), history
        self._search = LineSearch(position.project, position.linearise)
        self.best: Compass | None = None

    def run(self) -> Stop:
        """Raises CutShortError, and IntegrationError if not even the present iterate can be integrated again."""
        position, judge = self.position, self.judge
        self._record(0.0, 0.0)
        while judge.verdict is None:
            # The direction that minimises the quadratic model, within the linearised dynamics and limits.
            heading = judge.reviewed(position.compass.heading(judge.least_gap))
            if heading is None:  # There is a verdict, or the problem that is solved has become a more exact one.
                continue
            # Armijo's search, on the projections of steps along it.
            if (step := self._search(position.compass, heading)) is not None:
                self._take(heading, step)
            elif not position.plug(self._search.leaks):
                judge.failed(heading)
        return judge.verdict

    def _take(self, heading: Heading, step: Accepted) -> None:
        position = self.position
        slope, measure = heading.direction.slope / position.compass.unit, position.compass.measure(heading)
        position.step(heading, step)
        self._record(slope, step.size)
        self.judge.stepped(step.size * step.ratio * measure)
        # A sum that misses sharp features is rough in the plan, which shows as short steps.
        position.fit_meshes(self._search.leaks, self.judge.grid_accuracy(measure) if step.size < 1 else None)

    def _record(self, slope: float, size: float) -> None:
        compass, iterate = self.position.compass, self.position.iterate
        if compass.standing.is_met and (self.best is None or iterate.cost.exact <= self.best.local.iterate.cost.exact):
            self.best = copy.copy(compass)
        pieces = sum(plan.mesh.basis.pieces for plan in iterate.plans)
        self._history.record(iterate.cost.exact, slope, size, compass.standing.violations.max(), pieces)
