"""A primal-dual interior-point method for a stagewise QP, at one value mu of the barrier parameter.

A hard row v < 0 is kept by the barrier -mu log(-v), as in Hauser and Saccon (2006). Any other is elastic: it may be
broken, at a penalty per unit, which gives the QP a solution even when its rows have none. The KKT conditions are

    v = excess - slack + compliance * z      slack * (z - lower) = mu      excess * (upper - z) = mu

for a row's multiplier z. `upper` is the penalty, or infinite for a hard row; `lower` is minus the penalty for an
equality, and otherwise zero. A `compliance` makes the penalty v^2 / (2 compliance), for least squares. A row with a
price is a hinge of the cost, price * max(0, v): it is elastic, with that `upper`, but both of its sides count as
inequalities.

Each Newton step is one Riccati factorisation, which a quasi-Newton model's pairs join by Woodbury's identity. Starts
are warm and off-centre, where neither Mehrotra's corrector nor Gondzio's saves work. interior_point.c does the same,
compiled.
"""

from typing import NamedTuple

import numpy as np

from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.compiling.routines import pointer
from casadi_fim.numerics.riccati.stagewise import StagewiseQP
from casadi_fim.numerics.riccati.sweeps import CompiledSweeps
from casadi_fim.numerics.values.arrays import Array, Indices

FRACTION_TO_BOUNDARY = 0.995  # Wright (1997).
CENTRING = 0.1  # A step aims at this share of the mean product, down to mu: Wright's sigma.
BLOCKED, RECENTRING = 0.1, 3.0  # After a step as short as the first, it aims higher: that spares the longest solves.
CENTRALITY = 0.3  # The mean relative error in slack * multiplier that may be left: Wright's neighbourhood N2.
INEXACTNESS = 0.1  # Or that error as a share of the step's worth, which is all that the step then loses.
MIN_START = 0.01  # Of its central value, the least that a warm multiplier starts at. Up to 0.3 takes as many steps.
MAX_START = 0.9  # Of the penalty, likewise the most.
MAX_SHORTFALL = 1e-3  # Of the step's worth, what dual regularisation may cost; beyond it, it shrinks by this factor.
MAX_STEPS = 60  # The published test problems take 2 in the median, and 54 at most.
_SETTINGS = np.array([
    FRACTION_TO_BOUNDARY, CENTRING, BLOCKED, RECENTRING, CENTRALITY, INEXACTNESS, MIN_START, MAX_START, MAX_SHORTFALL,
    MAX_STEPS,
])  # fmt: skip
_NONE = np.empty((0, 0))


class Hessian(NamedTuple):
    """`blocks` and `diagonal` in the stages, less pairs inv(middle) pairs', whose rows stand at `places`."""

    blocks: Array
    diagonal: Array
    pairs: Array = _NONE
    places: Indices = np.empty(0, np.int64)
    middle: Array = _NONE


class Rows(NamedTuple):
    """For each row. The dual `regularisation` keeps the weight of an active equality finite."""

    values: Array
    lower: Array
    upper: Array
    compliance: Array
    prices: Array
    regularisation: Array


class QPSolution(NamedTuple):
    """The stage `vectors`, and the rows' `values` and the objective's `slope` and `curvature` that they give.

    `point` holds z, the slacks, z - lower, the excesses, upper - z and the dual regularisation. The `factors` hold the
    feedback gains. No point within the rows is more than `duality_gap` better, which is infinite if the steps ran out.
    """

    vectors: Array
    values: Array
    point: Array
    factors: Array
    slope: float
    curvature: float
    duality_gap: float
    steps: float

    @property
    def multipliers(self) -> Array:
        return self.point[0]

    @property
    def weights(self) -> Array:
        """Of the rows' squares in a Newton step from here."""
        _, slack, above, excess, below, regularisation = self.point
        return 1 / (slack / above + excess / below + regularisation)


def solve_qp(
    qp: StagewiseQP, gradient: Array, hessian: Hessian, rows: Rows, mu: float, start: QPSolution | Array
) -> QPSolution | None:
    """From an earlier solution with the same rows, or from multipliers. None if the QP is not convex."""
    is_warm = isinstance(start, QPSolution)
    if isinstance(start, QPSolution):
        vectors, point = start.vectors.copy(), start.point.copy()
    else:
        vectors, point = np.zeros(qp.shape), np.empty((6, len(start)))
        point[0], point[5] = start, rows.regularisation
    if not isinstance(qp.sweeps, CompiledSweeps):
        if not is_warm:
            _start(point, rows, mu)
        return _solve(qp, gradient, hessian, rows, mu, vectors, point)
    values, factors = np.empty(point.shape[1]), np.empty((len(qp.unknowns), qp.shape[1]))
    figures = np.array([mu, 0.0, 0.0, 0.0])
    arrays = (_SETTINGS, gradient, *hessian, *rows[:5], vectors, point, values, factors, figures)
    failed = routines.library().solve_qp(qp.sweeps.packed, is_warm, *hessian.pairs.shape, *map(pointer, arrays))  # type: ignore[union-attr]
    return None if failed else QPSolution(vectors, values, point, factors, *figures.tolist())


def charges(values: Array, rows: Rows, weights: Array, mu: float) -> tuple[float, float, float]:
    """What a merit function adds for rows of these values: with the barrier; without it, for constraints; for hinges.

    An equality counts weight * |v|. Any other row counts -mu log(-v), continued in a straight line from where its slope
    reaches the weight: the relaxed barrier of Hauser and Saccon (2006). Without the barrier it counts weight * v, if
    that is positive. A compliant row counts its square, with the barrier on the best slack, and a hinge
    counts its price, with the barrier on the best slack and excess.
    """
    if code := routines.library():
        figures = np.array([mu, 0.0, 0.0])
        code.charges(len(values), *map(pointer, (values, rows.lower, rows.compliance, rows.prices, weights, figures)))
        return tuple(figures.tolist())
    is_equality, is_soft = rows.lower < 0, rows.compliance > 0
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        broken = np.where(is_equality, np.abs(values), np.maximum(values, 0.0))
        paid = np.where(is_soft, broken**2 / (2 * rows.compliance), np.where(broken == 0, 0.0, weights * broken))
        threshold, z = mu / weights, _yielding(values, rows, mu)
        beyond = np.where(values + threshold <= 0, 0.0, weights * (values + threshold))
        barrier = beyond - mu * np.log(np.maximum(-values, threshold))
        barrier = np.where(is_soft, rows.compliance * z**2 / 2 - mu * np.log(mu / z), barrier)
        (slack, excess), is_hinge = _central(values, rows.prices, mu), rows.prices > 0
        barrier = np.where(is_hinge, rows.prices * excess - mu * np.log(slack * excess), barrier)
        hinges = rows.prices[is_hinge] @ broken[is_hinge]
        return float(np.where(is_equality, paid, barrier).sum()), float(paid[~is_hinge].sum()), float(hinges)


def _central(values: Array, prices: Array, mu: float) -> tuple[Array, Array]:
    """The slacks and the excesses of hinges at these values."""
    spread = np.abs(values) * prices / (2 * mu)
    lesser = mu / prices * (1 + 1 / (np.sqrt(1 + spread**2) + spread))
    return lesser + np.maximum(-values, 0.0), lesser + np.maximum(values, 0.0)


def _yielding(values: Array, rows: Rows, mu: float) -> Array:
    """The multipliers of compliant rows at these values."""
    root = np.sqrt(values**2 + 4 * rows.compliance * mu)
    of_inequalities = np.where(values > 0, (values + root) / (2 * rows.compliance), 2 * mu / (root - values))
    return np.where(rows.lower < 0, values / rows.compliance, of_inequalities)


@np.errstate(divide="ignore", invalid="ignore")
def _start(point: Array, rows: Rows, mu: float) -> None:
    z, slack, above, excess, below, _ = point
    is_equality, is_newly_broken = rows.lower < 0, (rows.values > 0) & (z <= 0)
    hinges = np.flatnonzero(rows.prices)
    given, prices = z[hinges], rows.prices[hinges]
    slack[:] = np.maximum(np.abs(rows.values), 2 * mu / rows.upper)
    least = np.where(is_newly_broken, np.maximum(mu / slack, MIN_START * rows.upper), mu / slack)
    z[:] = np.where(is_equality, z, np.where(z > 0, np.maximum(z, MIN_START * least), least))
    z[:] = z.clip(MAX_START * rows.lower, MAX_START * rows.upper)
    z[:] = np.where(rows.compliance > 0, _yielding(rows.values, rows, mu), z)
    above[:], below[:] = z - rows.lower, rows.upper - z
    slack[:], excess[:] = np.where(is_equality | (rows.compliance > 0), mu / above, slack), mu / below
    slack[hinges], excess[hinges] = _central(rows.values[hinges], prices, mu)
    central = mu / np.array([slack[hinges], excess[hinges]])
    sides = np.where(given > 0, np.array([given, prices - given]), central)
    sides = np.maximum(sides, MIN_START * central)
    above[hinges], below[hinges] = np.where(sides <= sides[::-1], sides, prices - sides[::-1])
    z[hinges] = above[hinges]


@np.errstate(divide="ignore", over="ignore", invalid="ignore")  # A breakdown shows in the result, which is checked.
def _solve(
    qp: StagewiseQP, gradient: Array, hessian: Hessian, rows: Rows, mu: float, vectors: Array, point: Array
) -> QPSolution | None:
    z, regularisation, elastic = point[0], point[5], np.flatnonzero(np.isfinite(rows.upper))
    primals, duals = (np.concatenate([point[i], point[i + 2, elastic]]) for i in (1, 2))
    count, primal, unmet, is_solved, steps = len(z), 1.0, 1.0, False, 0
    while not is_solved and steps < MAX_STEPS:
        aim = max(mu, (CENTRING if primal > BLOCKED else RECENTRING) * (primals @ duals) / max(len(duals), 1))
        ratios, centred = primals / duals, aim / duals
        inverse_weights, residuals = (
            ratios[:count] + rows.compliance,
            rows.values - rows.compliance * z + centred[:count],
        )
        inverse_weights[elastic] += ratios[count:] + regularisation[elastic]
        residuals[elastic] -= centred[count:]
        if (factors := qp.factor(hessian.blocks, hessian.diagonal, 1 / inverse_weights)) is None:
            return None
        target = _minimum(qp, hessian, factors, qp.with_rows_added(gradient, z + residuals / inverse_weights))
        change = (residuals + qp.rows(target)) / inverse_weights
        dual_change = np.concatenate([change, -change[elastic]])
        primal_change = centred - primals - ratios * dual_change
        primal, dual = _longest(primals, primal_change), _longest(duals, dual_change)
        vectors += primal * (target - vectors)
        z += dual * change
        primals, duals = primals + primal * primal_change, duals + dual * dual_change
        unmet, steps = unmet * (1 - primal), steps + 1
        worth = (
            abs(np.vdot(gradient, vectors)) + np.abs(z * rows.values - rows.prices * rows.values.clip(0))[elastic].sum()
        )
        is_short = np.abs(regularisation * change * z) > MAX_SHORTFALL * (worth + mu)
        regularisation[is_short] *= MAX_SHORTFALL
        is_central = np.abs(primals * duals - mu).sum() <= max(CENTRALITY * mu * len(duals), INEXACTNESS * worth)
        is_solved = is_central and unmet < INEXACTNESS**2 and not is_short.any()
    if not np.isfinite(vectors).all():
        return None
    point[1], point[2], point[3, elastic], point[4, elastic] = (
        primals[:count], duals[:count], primals[count:], duals[count:],
    )  # fmt: skip
    along = vectors.ravel()[hessian.places] @ hessian.pairs
    pushed = (hessian.blocks @ vectors[:, :, None])[:, :, 0] + hessian.diagonal * vectors
    curvature = np.vdot(vectors, pushed) - along @ _solved(hessian.middle, along)
    figures = (
        np.vdot(gradient, vectors),
        curvature,
        (point[1] * point[2]) @ (rows.lower == 0) + (point[3] * point[4])[rows.prices > 0].sum()
        if is_solved
        else np.inf,
        steps,
    )
    assert factors is not None
    return QPSolution(vectors, rows.values + qp.rows(vectors), point, factors, *map(float, figures))


def _longest(values: Array, changes: Array) -> float:
    return FRACTION_TO_BOUNDARY / max(-(changes / values).min(initial=0.0), FRACTION_TO_BOUNDARY)


def _minimum(qp: StagewiseQP, hessian: Hessian, factors: Array, gradient: Array) -> Array:
    """Of the factored form plus a gradient. Woodbury's identity comes between the two halves of the sweep."""
    halfway = -qp.sweep_back(gradient, factors).ravel()[qp.unknowns]
    if hessian.pairs.size:
        pairs = np.zeros((gradient.size, hessian.pairs.shape[1]))
        pairs[hessian.places] = hessian.pairs
        swept = qp.sweep_back(pairs, factors)[qp.unknowns]
        halfway += swept @ _solved(hessian.middle - swept.T @ swept, halfway @ swept)
    return qp.sweep_on(halfway, qp.unknowns, factors)


def _solved(matrix: Array, right: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrix, right), float)
    except np.linalg.LinAlgError:
        return right * np.nan
