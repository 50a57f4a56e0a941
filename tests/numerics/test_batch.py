import casadi as ca
import numpy as np
import pytest

from casadi_fim.numerics.batch import Batch


@pytest.mark.parametrize("compiled", [False, True])
def test_rows_and_shared_arguments_give_what_numpy_gives(compiled):
    t, x, shared, unused = ca.SX.sym("t"), ca.SX.sym("x", 60), ca.SX.sym("shared", 60), ca.SX.sym("unused", 0)
    batch = Batch([t, x, shared, unused], [ca.sin(t * x) * shared, ca.SX(0, 1), ca.sum1(x)], compiled=compiled)
    times, rows, weights = np.arange(700.0) / 100, np.random.default_rng(0).normal(size=(60, 700)).T, np.arange(60)
    waves, nothing, sums = batch(times, rows, weights, np.empty((700, 0)))
    np.testing.assert_allclose(waves, np.sin(times[:, None] * rows) * weights, rtol=1e-13)
    np.testing.assert_allclose(sums[:, 0], rows.sum(axis=1), atol=1e-12)
    assert nothing.shape == (700, 0)
