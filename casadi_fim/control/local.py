"""One local solve: from a first motion to a judged input, with feedback in the projection where the motion needs it."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.control.candidate import UNREPLAYABLE, Candidate, conclude
from casadi_fim.control.descent import Descent, UnstableError
from casadi_fim.control.direction import DirectionRule
from casadi_fim.control.history import CutShortError, History, Step, Stop
from casadi_fim.control.iterate import Space
from casadi_fim.control.linearisation import amplifies
from casadi_fim.control.problem import Problem
from casadi_fim.control.projection import Motion, Projector
from casadi_fim.control.quasi_newton import QuasiNewton
from casadi_fim.control.regulator import regulate
from casadi_fim.control.restoration import restored_motion
from casadi_fim.control.riccati_direction import RiccatiDirection
from casadi_fim.control.search import Search
from casadi_fim.control.stages import run_stages
from casadi_fim.control.starts import first_mesh, input_sizes
from casadi_fim.control.stopping import Tolerance
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.arrays import Array
from casadi_fim.numerics.progress import progress

# How much a motion has to amplify errors for feedback to pay; to cast doubt on a descent that ended without it on a
# steep slope; and for feedback to be worth a try once a descent has failed.
_UNSTABLE, _DOUBTFUL, _SENSITIVE = 1e4, 1e3, 30.0
_CLEAR_MARGIN = 1e-3
_TOO_SENSITIVE = (
    "Stalled: the motion is too unstable to improve without feedback, which hold and scenarios rule out. Constrain it "
    "to stay tame, shorten the experiment, or put a stabilising controller in the model."
)


@dataclass(frozen=True)
class Settings:
    method: str
    direction_weights: tuple[Array, Array] | None
    tolerance: Tolerance
    max_iterations: int


def solve_from(
    problem: Problem,
    motion: Motion,
    settings: Settings,
    callback: Callable[[Step], object] | None = None,
    project: Projector | None = None,
) -> Candidate:
    """Raises IntegrationError if the descent cannot begin."""
    with progress("Optimising") as display:
        history = History(settings.max_iterations, callback, display)
        search = _first_search(problem, motion, settings, project)
        if (restored := restored_motion(search)) is not None:
            with contextlib.suppress(IntegrationError):
                search = _first_search(problem, restored, settings, None)
        may_switch = problem.allows_feedback and search.space.feedback is None
        stop = _descend(search, settings, history, _UNSTABLE if may_switch else np.inf)
        ends = [] if stop is None else [(search, stop)]
        second = _second_search(problem, search, stop)
        if stop is None or second is not None:
            stop = _descend(second or search, settings, history)
            assert stop is not None
            ends.insert(0, (second or search, stop))
    candidates = [replace(conclude(problem, end), stop=why, history=tuple(history.steps)) for end, why in ends]
    # The later one has the better grounds for its verdict, so it only loses by a clear margin.
    return min(candidates, key=lambda c: (c.breach, c.value + _CLEAR_MARGIN * abs(c.value) * (c is not candidates[0])))


def _descend(search: Search, settings: Settings, history: History, most_growth: float = np.inf) -> Stop | None:
    """None if the motion has grown to amplify errors more than `most_growth`."""
    rule: DirectionRule = QuasiNewton()
    if settings.method == "gradient":
        rule = RiccatiDirection(search.problem, settings.direction_weights)
    descent = Descent(search, rule, history, settings.tolerance, most_growth)
    try:
        stop = run_stages(descent)
    except UnstableError:
        return None
    except CutShortError as reason:
        return Stop(False, str(reason), is_final=False)
    except IntegrationError as error:
        return Stop(False, f"Stopped where the cost has no gradient. {error}", is_final=False)
    # Along a very sensitive motion every step is tiny, however far the optimum is.
    is_doubtful = stop.converged and search.space.feedback is None and descent.remedies.is_on_slope()
    if is_doubtful and amplifies(search.problem, search.point.motions[0], _DOUBTFUL):
        return Stop(False, _TOO_SENSITIVE)
    return stop


def _first_search(problem: Problem, motion: Motion, settings: Settings, project: Projector | None) -> Search:
    as_printed = settings.method == "gradient" and not problem.is_bounded
    threshold = _SENSITIVE if motion.law.feedback else _UNSTABLE
    if problem.allows_feedback and (as_printed or amplifies(problem, motion, threshold)):
        with contextlib.suppress(IntegrationError):
            return _search(problem, motion, feedback=True)
    return _search(problem, motion, feedback=False, project=project)


def _second_search(problem: Problem, search: Search, stop: Stop | None) -> Search | None:
    """The other kind of projection, if the motion that the descent has led to calls for it."""
    if stop is not None and not stop.is_final:
        return None
    motion, threshold = search.point.motions[0], UNREPLAYABLE if stop and stop.converged else _SENSITIVE
    with contextlib.suppress(IntegrationError):
        if search.space.feedback is None:
            if problem.allows_feedback and amplifies(problem, motion, threshold):
                return _search(problem, motion, feedback=True)
        elif problem.is_bounded and not amplifies(problem, motion, _SENSITIVE):
            return _search(problem, motion, feedback=False)
    return None


def _search(problem: Problem, motion: Motion, *, feedback: bool, project: Projector | None = None) -> Search:
    basis, coefficients = first_mesh(problem, motion)
    coefficients = coefficients if feedback else coefficients.clip(problem.low, problem.high)
    input = basis.curve(coefficients)
    sizes = input_sizes(problem, motion.state, input)
    if not feedback:
        return Search(problem, Space(basis, problem.low, problem.high, sizes), coefficients, project)
    regulator, relaxed = regulate(problem, motion.state, input, sizes), problem.with_bounds_as_limits()
    return Search(relaxed, Space(basis, relaxed.low, relaxed.high, sizes, regulator), coefficients)
