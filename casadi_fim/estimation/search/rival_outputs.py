"""Where outputs with unknown variances disagree, the likelihood has a maximum for believing each of them."""

import numpy as np

from casadi_fim.estimation.descents.descent import is_exact, moved
from casadi_fim.estimation.descents.factors import triangle
from casadi_fim.estimation.likelihood.point import Point
from casadi_fim.numerics.values.arrays import Array, nonzero_sizes

_MOST_UNKNOWNS = 200
_ROUNDS = 15
_CONFLICT = 10  # In the objective, beyond what chance gives.


def rival_starts(point: Point) -> list[Array]:
    """The unknowns of the maxima that the linearised residuals promise to be higher than this one."""
    shooting, problem = point.shooting, point.shooting.problem
    if len(problem.scale_groups) < 2 or shooting.has_gaps or shooting.size > _MOST_UNKNOWNS or is_exact(point):
        return []
    free = np.r_[problem.free, np.ones(shooting.size - shooting.count, bool)]
    sizes = nonzero_sizes(point.influences[free])
    parts = [_rows_of(point, group)[:, np.append(free, True)] / np.append(sizes, 1) for group in problem.scale_groups]
    counts = np.array([problem.seen[:, group].sum() for group in problem.scale_groups])

    def squares(step: Array) -> Array:
        return np.array([((part @ np.append(step, 1)) ** 2).sum() for part in parts]).clip(1e-18 * counts)

    def best_step(weights: Array) -> Array:
        rows = np.concatenate([np.sqrt(weight) * part for weight, part in zip(weights, parts, strict=True)])
        return -np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-7)[0]

    now, starts = squares(np.zeros(len(sizes))), []
    for believed, alone in enumerate(np.eye(len(parts))):
        step = best_step(alone + 1e-9)
        if counts[believed] * np.log(now / squares(step))[believed] < _CONFLICT + 2 * len(sizes):
            continue
        for _ in range(_ROUNDS):
            step = best_step(counts / squares(step))
        if counts @ np.log(squares(step) / now) < -0.1:
            whole = np.zeros(shooting.size)
            whole[free] = step / sizes
            starts.append(moved(point, whole))
    return starts


def _rows_of(point: Point, outputs: np.ndarray) -> Array:
    """Those outputs' rows in all the unknowns, condensed."""
    shooting, parts = point.shooting, []
    for segment, block in zip(shooting.segments, point.blocks, strict=True):
        rows = triangle(block.reshape(-1, len(outputs), block.shape[1])[:, outputs].reshape(-1, block.shape[1]))
        parts.append(np.zeros((len(rows), shooting.size + 1)))
        parts[-1][:, np.r_[: shooting.count, segment.place, -1]] = rows
    return triangle(np.concatenate(parts))
