"""Designs with outside or closed-form answers, each confirmed by a replay through SciPy."""

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from tests.replay import replay
from tests.systems import dense, gain_only, lotka_volterra, reactor

CART = CartPendulum()
SPEED = CART.model.states[3]
SCENARIOS = [[mass, 0.5] for mass in (0.05, 0.085, 0.13)]


def design_cart(start=CART.experiment, **options):
    best = cf.design(
        CART.model, CART.parameters, start, running_cost=CART.running_cost, information_weight=0.5, **options
    )
    assert best.converged and not best.needs_feedback
    return best


def replay_cart(best, parameters=CART.parameters):
    again = replay(CART.model, parameters, best.experiment, running_cost=CART.running_cost, rtol=1e-9)
    return 0.5 / again.eigenvalues[0] + again.running_cost, again


@pytest.mark.parametrize("method", ["lbfgs", "gradient"])
def test_the_standard_cart_problem(method):
    best = design_cart(method=method)
    cost, again = replay_cart(best)
    assert cost <= 0.00486
    assert best.cost == pytest.approx(cost, rel=1e-6)
    assert again.eigenvalues[0] == pytest.approx(201.3, rel=0.02)
    np.testing.assert_allclose(best.information.matrix, again.information, rtol=1e-5)
    assert best.initial_cost == pytest.approx(15.93296, rel=1e-6)


def test_the_cart_from_rest_is_perturbed_with_a_notice():
    with pytest.warns(cf.FimWarning, match="no information"):
        best = design_cart(CART.experiment.with_input(0))
    assert best.cost <= 0.00486 and best.initial_cost == np.inf


def test_the_constrained_cart():
    best = design_cart(
        input_bounds=(-0.5, 0.5), constraints=[SPEED <= 0.12, SPEED >= -0.12], final_constraints=[SPEED == 0]
    )
    cost, again = replay_cart(best)
    speeds = again.state(dense(5))[:, 3]
    assert cost == pytest.approx(0.005058, rel=0.01)
    assert best.cost == pytest.approx(cost, rel=1e-6)
    assert np.abs(best.experiment.input(dense(5))).max() <= 0.5
    assert np.abs(speeds).max() <= 0.12 * 1.001 and abs(speeds[-1]) < 1e-4
    assert "cart_rate <= 0.12 all along" in repr(best) and "cart_rate >= -0.12" not in repr(best)


def test_the_robust_cart():
    mean, worst = design_cart(scenarios=SCENARIOS), design_cart(scenarios=SCENARIOS, worst_case=True)
    by_mean, by_worst = ([replay_cart(best, scenario)[0] for scenario in SCENARIOS] for best in (mean, worst))
    assert np.mean(by_mean) == pytest.approx(0.005785, rel=3e-4)
    assert (mean.cost, worst.cost) == pytest.approx((np.mean(by_mean), max(by_worst)), rel=1e-6)
    assert max(by_worst) < 0.99 * max(by_mean)


@pytest.mark.parametrize("method", ["lbfgs", "gradient"])
def test_one_gain_is_best_learnt_from_a_quarter_cosine(method):
    system, times = gain_only(), np.linspace(0, 1, 50)
    best = cf.design(system.model, [1], system.start, running_cost=system.u**2 / 2, method=method)
    assert best.converged and best.cost == pytest.approx(np.pi / np.sqrt(2), rel=1e-5)
    np.testing.assert_allclose(
        best.experiment.input(times)[:, 0], np.sqrt(np.pi * 2**0.5) * np.cos(np.pi * times / 2), atol=0.02
    )


@pytest.mark.parametrize("method", ["lbfgs", "gradient"])
@pytest.mark.parametrize("gains", [(1, 1), (1, 3)])
def test_e_converges_at_a_repeated_eigenvalue(method, gains):
    x, u, p = (ca.SX.sym(name, 2) for name in "xup")
    model = cf.Model(states=x, inputs=u, parameters=p, dynamics=p * u * ca.DM(gains))
    start = cf.Experiment(initial_state=[0, 0], duration=1, input=lambda t: [1, 0.3 * t])
    best = cf.design(model, [1, 1], start, running_cost=ca.sumsqr(u) / 2, method=method)
    assert best.converged
    assert best.cost == pytest.approx(
        np.pi * np.sqrt(np.mean(1 / np.square(gains))), rel=1e-3 if method == "gradient" else 2e-4
    )
    assert best.information.eigenvalues[1] == pytest.approx(best.information.eigenvalues[0], rel=5e-3)


def test_a_budget_in_place_of_a_cost():
    system = gain_only()
    best = cf.design(system.model, [1], system.start, integral_constraints=[system.u**2 <= 3])
    assert best.cost == pytest.approx(np.pi**2 / 12, rel=2e-4)


@pytest.mark.parametrize("hold", [None, np.arange(0, 12, 0.25)])
def test_lotka_volterra(hold):
    system = lotka_volterra()
    by_e, by_a = (
        cf.design(system.model, system.p, system.start, criterion=c, input_bounds=(0, 1), hold=hold) for c in "EA"
    )
    assert by_a.initial_cost == pytest.approx(0.0535286925, rel=1e-6)
    assert replay(system.model, system.p, by_e.experiment).eigenvalues[0] >= 46.28
    assert np.sum(1 / replay(system.model, system.p, by_a.experiment).eigenvalues) <= 0.035896
    for best in (by_e, by_a):
        inputs = best.experiment.input(dense(12))
        assert best.converged and inputs.min() >= 0 and inputs.max() <= 1


@pytest.mark.parametrize("criterion", ["E", "D"])
def test_the_reactor_from_many_starts(criterion):
    system = reactor()
    options = {"scale": "relative", "input_bounds": (300, 700), "hold": np.arange(8) / 8, "criterion": criterion}
    best = cf.design(system.model, system.p, system.start, starts=32, **options)
    eigenvalues = np.linalg.eigvalsh(
        replay(system.model, system.p, best.experiment).information * np.outer(system.p, system.p)
    )
    assert best.initial_information.eigenvalues[0] == pytest.approx(1165.734, rel=1e-6)
    np.testing.assert_allclose(best.information.eigenvalues, eigenvalues, rtol=1e-6)
    if criterion == "E":
        assert eigenvalues[0] >= 2400
        assert 1 / best.start_costs[0] == pytest.approx(1192.49, rel=1e-5)
    else:
        assert np.log10(eigenvalues).sum() >= 19.31
        assert -4 * np.log10(best.start_costs[0]) == pytest.approx(19.291293, abs=1e-5)
    assert len(best.start_costs) == 32 and best.cost == best.start_costs.min() and "Of 32 starts" in repr(best)
