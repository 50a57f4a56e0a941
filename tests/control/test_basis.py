import numpy as np
import pytest
from scipy.interpolate import BSpline

from casadi_fim.control.problem.basis import Basis

TIMES = np.linspace(0, 3, 1001)


@pytest.fixture(params=range(4))
def spline(request):
    generator = np.random.default_rng(request.param)
    breaks = np.r_[0, np.sort(generator.uniform(0, 3, 2 + 7 * request.param)), 3]
    basis = Basis(breaks)
    return basis, generator.normal(size=(basis.size, 2))


def test_curves_and_slopes_are_scipys_b_splines(spline):
    basis, coefficients = spline
    expected = BSpline(np.r_[0, 0, 0, basis.breaks, 3, 3, 3], coefficients, 3)
    np.testing.assert_allclose(basis.curve(coefficients)(TIMES), expected(TIMES), atol=1e-12)
    np.testing.assert_allclose(basis.sample(TIMES, derivative=True).spread(coefficients), expected(TIMES, 1), atol=1e-9)
    np.testing.assert_allclose(basis.masses @ coefficients, expected.integrate(0, 3))


def test_the_exported_signal_is_the_same_function(spline):
    basis, coefficients = spline
    np.testing.assert_allclose(basis.signal(coefficients)(TIMES), basis.curve(coefficients)(TIMES), atol=1e-10)


def test_refining_keeps_the_function_and_its_bounds(spline):
    basis, coefficients = spline
    finer = basis.with_breaks((basis.breaks[:-1] + basis.breaks[1:])[::2] / 2)
    refined = finer.fit(basis.curve(coefficients).at, basis.breaks)
    assert finer.pieces > basis.pieces
    np.testing.assert_allclose(finer.curve(refined)(TIMES), basis.curve(coefficients)(TIMES), atol=1e-10)
    assert np.abs(refined).max() <= np.abs(coefficients).max() + 1e-10


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_following_meets_its_tolerance(tolerance):
    def bump(t):
        return np.exp(-(((t - 1) / 0.05) ** 2))[:, None]

    basis, coefficients = Basis(np.linspace(0, 3, 9)).following(bump, TIMES[::10], tolerance)
    assert np.linalg.norm(basis.curve(coefficients)(TIMES) - bump(TIMES)) <= 1.1 * tolerance * np.linalg.norm(
        bump(TIMES)
    )


def test_steps_take_the_mean_of_each_interval():
    basis = Basis(np.array([0.0, 1.0, 3.0]), stepwise=True)
    np.testing.assert_allclose(basis.fit(lambda t: t[:, None] ** 2, TIMES), [[1 / 3], [13 / 3]])
