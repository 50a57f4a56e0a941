"""The routines of a direction, compiled and plain, against dense algebra, SciPy and closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize, minimize_scalar

from casadi_fim.numerics.cells.collocation import FRACTIONS, NODES, Pattern, collocate, condense
from casadi_fim.numerics.compiling import routines
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.sampling import sampled
from casadi_fim.numerics.riccati.interior_point import Hessian, Rows, charges, solve_qp
from casadi_fim.numerics.riccati.stagewise import StagewiseQP

STAGES, WIDTH = 7, 4
OPENED = np.array([3, 0, 1, 2, 0, 4, 1])


@pytest.fixture(params=["compiled", "plain"], autouse=True)
def each_twin(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(routines, "library", lambda: None)


@pytest.fixture
def qp(each_twin):
    generator = np.random.default_rng(0)
    transitions = generator.normal(size=(STAGES, WIDTH, WIDTH))
    for transition, opened in zip(transitions, OPENED[1:], strict=False):
        transition[WIDTH - opened :] = 0
    return StagewiseQP(transitions, OPENED, generator.normal(size=(9, WIDTH)), generator.integers(STAGES, size=9))


def dense_maps(qp):
    """From the unknowns to the stage vectors, and to the rows."""
    maps, unknowns = np.zeros((STAGES, WIDTH, OPENED.sum())), np.eye(OPENED.sum())
    for k in range(STAGES):
        maps[k] = qp.transitions[k - 1] @ maps[k - 1] if k else 0
        maps[k, WIDTH - OPENED[k] :], unknowns = np.split(unknowns, [OPENED[k]])
    return maps, np.einsum("rd,rdu->ru", qp.jacobian, maps[qp.row_stages])


def test_the_sweeps_solve_the_dense_problem(qp):
    generator = np.random.default_rng(1)
    roots, weights = generator.normal(size=(STAGES, WIDTH, WIDTH)), generator.uniform(size=9)
    curvatures, terms = roots @ roots.transpose(0, 2, 1), generator.normal(size=(STAGES, WIDTH, 2))
    maps, rows = dense_maps(qp)
    form = np.einsum("kiu,kij,kjv->uv", maps, curvatures, maps) + rows.T * weights @ rows
    gradient = np.einsum("kiu,kic->uc", maps, terms)
    np.testing.assert_allclose(qp.sweep_back(terms).reshape(-1, 2)[qp.unknowns], gradient)
    factors = qp.factor(curvatures, np.zeros(qp.shape), weights)
    halfway = qp.sweep_back(terms, factors).reshape(-1, 2)[qp.unknowns]
    solution = np.linalg.solve(form, gradient)
    np.testing.assert_allclose(qp.sweep_on(halfway, qp.unknowns, factors), maps @ solution, atol=1e-9)
    vectors = qp.sweep_on(solution[:, 0], qp.unknowns)
    np.testing.assert_allclose(qp.rows(vectors), rows @ solution[:, 0], atol=1e-9)
    assert np.vdot(qp.with_rows_added(0 * vectors, weights), vectors) == pytest.approx(weights @ qp.rows(vectors))


def test_a_form_that_is_not_positive_has_no_factors(qp):
    assert qp.factor(np.tile(-np.eye(WIDTH), (STAGES, 1, 1)), np.zeros(qp.shape), np.zeros(9)) is None


@pytest.mark.parametrize("pairs", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_the_interior_point_method_finds_the_minimum_that_scipy_finds(qp, seed, pairs):
    """Four rows are hard, three elastic, and two are elastic equalities."""
    generator, (maps, rows) = np.random.default_rng(seed), dense_maps(qp)
    roots, gradient = generator.normal(size=(STAGES, WIDTH, WIDTH)), generator.normal(size=qp.shape)
    columns = generator.normal(size=(OPENED.sum(), pairs))
    hessian = Hessian(roots @ roots.transpose(0, 2, 1), np.ones(qp.shape), columns, qp.unknowns, -np.eye(pairs))
    form = np.einsum("kiu,kij,kjv->uv", maps, hessian.blocks + np.eye(WIDTH), maps) + columns @ columns.T
    values, slope = (
        np.r_[-generator.uniform(0.01, 0.1, 4), generator.normal(size=5)],
        np.einsum("kiu,ki", maps, gradient),
    )
    upper = np.r_[[np.inf] * 4, generator.uniform(0.5, 5, 5)]
    given = Rows(values, np.r_[np.zeros(7), -upper[7:]], upper, *np.zeros((3, 9)))

    found = np.zeros(9)
    for mu in 10.0 ** -np.arange(1, 10):
        found = solve_qp(qp, gradient, hessian, given, mu, found)
    step, count = found.vectors.ravel()[qp.unknowns], len(slope)

    def cost(z):
        return slope @ z[:count] + z[:count] @ form @ z[:count] / 2 + upper[4:] @ z[count:]

    def slacks(z):
        reached = values + rows @ z[:count]
        return np.r_[np.r_[np.zeros(4), z[count:]] - reached, z[count + 3 :] + reached[7:], z[count:]]

    start, options = np.r_[np.zeros(count), np.full(5, 9.0)], {"ftol": 1e-12, "maxiter": 500}
    best = minimize(cost, start, constraints={"type": "ineq", "fun": slacks}, method="SLSQP", options=options)
    assert (found.values[:4] < 0).all()
    assert cost(np.r_[step, found.values[4:7].clip(0), np.abs(found.values[7:])]) == pytest.approx(best.fun, abs=1e-5)
    assert (found.slope, found.curvature) == pytest.approx((slope @ step, step @ form @ step))
    assert found.duality_gap < 1e-6


def test_what_each_kind_of_row_is_charged():
    """One under its barrier, one past it, an equality, and a compliant equality."""
    values, weights = np.array([-2.0, 0.5, -3.0, 4.0]), np.array([10.0, 10.0, 2.0, 9.0])
    rows = Rows(values, np.array([0, 0, -2.0, -9.0]), weights, np.array([0, 0, 0, 8.0]), *np.zeros((2, 4)))
    barriers = -0.1 * np.log(2) + 10 * (0.5 + 0.01) - 0.1 * np.log(0.01)
    assert charges(values, rows, weights, 0.1) == pytest.approx((barriers + 6 + 1, 5 + 6 + 1, 0))


@pytest.mark.parametrize("value", [-3.0, 0.0, 1e-3, 5.0])
def test_a_hinge_is_charged_its_price_under_the_best_barrier(value):
    rows = Rows(np.array([value]), np.zeros(1), np.array([2.0]), np.zeros(1), np.array([2.0]), np.zeros(1))
    least = minimize_scalar(
        lambda excess: 2 * excess - 0.1 * np.log(excess * (excess - value)),
        bounds=(max(value, 0), 9),
        options={"xatol": 1e-10},
    )
    assert charges(rows.values, rows, rows.upper, 0.1) == pytest.approx((least.fun, 0, 2 * max(value, 0)))


def test_hinges_in_a_qp_give_the_lasso():
    """The least (z - a)^2 / 2 + |z| is a shrunk by 1."""
    aims, count = np.array([3.0, 0.4, -2.0]), 3
    qp = StagewiseQP(np.zeros((count, 1, 1)), np.ones(count, np.int64), np.ones((count, 1)), np.arange(count))
    zeros, prices = np.zeros(count), np.full(count, 2.0)
    hessian, rows = (
        Hessian(np.ones((count, 1, 1)), zeros[:, None].copy()),
        Rows(zeros, zeros, prices, zeros, prices, zeros),
    )
    for start in (zeros, np.array([0.1, 1.9, 1.0])):
        found = solve_qp(qp, (-aims - 1)[:, None], hessian, rows, 1e-9, start)
        for _ in range(12):  # Each call stops once its error is a small share of its step.
            found = solve_qp(qp, (-aims - 1)[:, None], hessian, rows, 1e-9, found)
        np.testing.assert_allclose(found.vectors[:, 0], [2, 0, -1], atol=1e-6)


def test_collocation_gives_the_matrix_exponential():
    generator, widths = np.random.default_rng(0), np.array([0.1, 0.2])
    jacobian = generator.normal(size=(3, 3)) * [[1, 1, 0], [1, 0, 1], [1, 1, 1]]  # Of two rates and a term, in (z, v).
    pattern = Pattern.of(ca.sparsify(ca.DM(jacobian.T)).sparsity())
    nonzeros, direct = np.tile(jacobian[jacobian != 0], (2 * NODES, 1)), np.tile([0, 0, 1.0], (2, NODES, 1, 1))
    maps, terms = collocate(pattern, nonzeros, direct, widths, np.array([1.0, 30.0]))
    exact = expm(np.multiply.outer(np.outer(widths, FRACTIONS), jacobian * [[1], [1], [0]]))
    np.testing.assert_allclose(maps, exact, atol=1e-6)
    np.testing.assert_allclose(maps[:, -1], exact[:, -1], atol=1e-11)
    np.testing.assert_allclose(terms, jacobian[2:] @ maps)


def test_condensing_sums_over_the_nodes_and_skips_what_is_not_finite():
    generator = np.random.default_rng(0)
    maps, roots = generator.normal(size=(2, NODES, 3, 6)), generator.normal(size=(2, NODES, 3, 3))
    hessians = roots + roots.transpose(0, 1, 3, 2)
    hessians[0, 1, 2, 2] = np.nan
    blocks = condense(Pattern.of(ca.Sparsity.dense(3, 3)), hessians.reshape(-1, 9), maps)
    np.testing.assert_allclose(blocks, np.einsum("cniu,cnij,cnjv->cuv", maps, np.nan_to_num(hessians), maps))


def test_sampling_reads_a_curve_in_any_order_and_beyond_its_ends():
    generator = np.random.default_rng(0)
    knots, values, times = np.array([0, 0.5, 2, 3]), generator.normal(size=(4, 2)), generator.uniform(-1, 4, 50)
    found = sampled(Curve.linear(knots, values), times, 1)
    np.testing.assert_allclose(found, np.interp(times, knots, values[:, 0])[:, None])
