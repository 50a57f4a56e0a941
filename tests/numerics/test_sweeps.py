import numpy as np
import pytest

from casadi_fim.numerics.sweeps import Chain, compiled

STAGES, WIDTH = 7, 4
OPENED = np.array([3, 0, 1, 2, 0, 4, 1])


@pytest.fixture(params=["compiled", "plain"])
def chain(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(compiled, "library", lambda: None)
    generator = np.random.default_rng(0)
    transitions = generator.normal(size=(STAGES, WIDTH, WIDTH))
    for transition, opened in zip(transitions, OPENED[1:], strict=False):
        transition[WIDTH - opened :] = 0
    return Chain(transitions, OPENED, generator.normal(size=(9, WIDTH)), generator.integers(STAGES, size=9))


def dense_maps(chain):
    """From the unknowns to the stage vectors, and to the rows."""
    maps, unknowns = np.zeros((STAGES, WIDTH, OPENED.sum())), np.eye(OPENED.sum())
    for k in range(STAGES):
        maps[k] = chain.transitions[k - 1] @ maps[k - 1] if k else 0
        maps[k, WIDTH - OPENED[k] :], unknowns = np.split(unknowns, [OPENED[k]])
    return maps, np.einsum("rd,rdu->ru", chain.slopes, maps[chain.row_stages])


def test_the_sweeps_solve_the_dense_problem(chain):
    generator = np.random.default_rng(1)
    roots, weights = generator.normal(size=(STAGES, WIDTH, WIDTH)), generator.uniform(size=9)
    curvatures, terms = roots @ roots.transpose(0, 2, 1), generator.normal(size=(STAGES, WIDTH, 2))
    maps, rows = dense_maps(chain)
    form = np.einsum("kiu,kij,kjv->uv", maps, curvatures, maps) + rows.T * weights @ rows
    gradient = np.einsum("kiu,kic->uc", maps, terms)
    np.testing.assert_allclose(chain.sweep_back(terms).reshape(-1, 2)[chain.unknowns], gradient)
    factors = chain.factor(curvatures, weights)
    halfway = chain.sweep_back(terms, factors).reshape(-1, 2)[chain.unknowns]
    solution = np.linalg.solve(form, gradient)
    np.testing.assert_allclose(chain.sweep_on(halfway, chain.unknowns, factors), maps @ solution, atol=1e-9)
    vectors = chain.sweep_on(solution[:, 0], chain.unknowns)
    np.testing.assert_allclose(chain.rows(vectors), rows @ solution[:, 0], atol=1e-9)
    assert np.vdot(chain.with_rows_added(0 * vectors, weights), vectors) == pytest.approx(weights @ chain.rows(vectors))


def test_a_form_that_is_not_positive_has_no_factors(chain):
    assert chain.factor(np.tile(-np.eye(WIDTH), (STAGES, 1, 1)), np.zeros(9)) is None
