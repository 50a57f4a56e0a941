"""Profile likelihoods: the best fit that is left as one parameter is walked away from its estimate."""

import functools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from casadi_fim.estimation.descents.descent import Log, natural_sizes
from casadi_fim.estimation.descents.multiple_shooting import point_at
from casadi_fim.estimation.descents.trust_region import descend
from casadi_fim.estimation.error_bars.uncertainty import Uncertainty
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.estimation.likelihood.problem import Problem
from casadi_fim.numerics.integrator import TIGHT_TOLERANCE
from casadi_fim.numerics.parallel import map_tasks
from casadi_fim.numerics.values.arrays import Array

_STEPS_TO_THRESHOLD = 5
_MOST_POINTS, _MOST_FAILURES = 80, 12
_FURTHEST = 1e4  # In the parameter's own sizes. A profile still below the threshold there counts as open.
_ACCURACY = 1e-3  # Of the crossing, as a fraction of the threshold's root.


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The `rise` in chi-square, or -2 ln(likelihood), over the fit's with one parameter held at each of `values`.

    `interval` is where the rise stays under `threshold`. It ends at the bound, or at infinity, on a side where the data
    set no limit. `converged` is False if some side could not be followed, or if the profile fell below the fit.
    """

    name: str
    estimate: float
    values: Array
    rise: Array
    level: float
    threshold: float
    interval: tuple[float, float]
    converged: bool
    message: str

    def __repr__(self) -> str:
        low, high = self.interval
        remark = "" if self.converged else f". {self.message}"
        return (
            f"<Profile of {self.name}: {self.estimate:.6g}, {100 * self.level:g}% from {low:.6g} to {high:.6g}{remark}>"
        )


@dataclass(frozen=True)
class _Side:
    rises: dict[float, float]
    end: float
    lost_at: float | None = None


def trace_profiles(
    problem: Problem,
    nodes: Sequence[Array],
    indices: Iterable[int],
    level: float,
    threshold: float,
    executor: Executor | None,
) -> dict[str, Profile]:
    tasks = [(index, direction) for index in indices for direction in (-1, 1)]
    sides = map_tasks(functools.partial(_walk, problem, nodes, threshold), tasks, executor, "Profiles")
    profiles = {}
    for (index, _), below, above in zip(tasks[::2], sides[::2], sides[1::2], strict=True):
        name, (values, rise) = (
            problem.names[index],
            np.array(sorted((below.rises | above.rises).items())).T,
        )
        lost = [side.lost_at for side in (below, above) if side.lost_at is not None]
        troubles = [f"It could not be followed past {value:.6g}, so that side is left open." for value in lost]
        if rise.min() < -0.01 * threshold:
            troubles.append(f"The fit is better at {name} = {values[rise.argmin()]:.6g}: estimate again from there.")
        interval, message = (below.end, above.end), " ".join(troubles) or "Converged."
        estimate = float(problem.guess[index])
        profiles[name] = Profile(name, estimate, values, rise, level, threshold, interval, not troubles, message)
    return profiles


def _walk(problem: Problem, nodes: Sequence[Array], threshold: float, task: tuple[int, int]) -> _Side:
    """Steps are even in the root of the rise, which is a straight line where the cost is quadratic."""
    index, direction = task
    best = inside = point_at(problem, problem.guess, nodes)
    centre, goal = float(problem.guess[index]), np.sqrt(threshold)
    bound = float((problem.high if direction > 0 else problem.low)[index])
    uncertainty = Uncertainty(best)
    error, size = np.sqrt(uncertainty.covariance()[index, index]), natural_sizes(best)[index]
    reach = min(abs(bound - centre), _FURTHEST * max(size, error if np.isfinite(error) else 0.0))
    rises, distance, root = {centre: 0.0}, 0.0, 0.0
    step = min(goal * error, size) / _STEPS_TO_THRESHOLD
    outside: tuple[float, float] | None = None
    trend, failures = np.zeros_like(best.unknowns), 0
    for _ in range(_MOST_POINTS):
        if distance >= reach:
            return _Side(rises, bound)
        further = min(distance + step, reach)
        value = bound if further == abs(bound - centre) else centre + direction * further
        point = _best_with(problem, inside, trend * (further - distance), index, value)
        rise = np.inf if point is None else (point.objective - best.objective) / uncertainty.variance
        reached = np.sqrt(max(rise, 0.0))
        # A leap may only mean that the other parameters lost their valley.
        if point is None or (reached - root > 0.6 * goal and step > 1e-6 * min(size, error)):
            step, failures = step / 4, failures + 1
            if failures > _MOST_FAILURES:
                break
            continue
        rises[float(value)] = rise
        if reached > goal:
            outside = (further, reached)
        else:
            step *= np.clip(goal / _STEPS_TO_THRESHOLD / max(reached - root, 1e-9), 0.5, 2.5)
            trend = (point.unknowns - inside.unknowns) / (further - distance)
            inside, distance, root = point, further, reached
        if outside is not None:
            fraction = (goal - root) / (outside[1] - root)
            step = fraction * (outside[0] - distance)
            if abs(reached - goal) < _ACCURACY * goal or outside[0] - distance < _ACCURACY * distance:
                return _Side(rises, float(centre + direction * (distance + step)))
            step = (outside[0] - distance) * np.clip(fraction, 0.02, 0.98)
    return _Side(rises, bound, centre + direction * distance)


def _best_with(problem: Problem, near: Point, shift: Array, index: int, value: float) -> Point | None:
    """The minimum with one parameter held at `value`, from `near` or from there along the profile's trend."""
    shooting, low, high = near.shooting, problem.low.copy(), problem.high.copy()
    low[index] = high[index] = value
    shooting.problem = replace(problem, low=low, high=high)
    for start in (near.unknowns + shift, near.unknowns.copy()):
        start[: len(low)] = start[: len(low)].clip(low, high)
        if (point := shooting.attempt(start, TIGHT_TOLERANCE)) is not None:
            descent = descend(point, Log(40), tolerance=0.01)
            if descent.converged:
                return descent.point
    return None
