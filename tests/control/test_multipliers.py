"""Costates and multipliers, against closed forms and against differences of the best cost."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import casadi_fim as cf
from tests.systems import symbols

x, v, u, k, c = symbols("x v u k c")
MOVER = cf.Model(states=[x, v], inputs=u, dynamics=[v, u])
SPRING = cf.Model(states=[x, v], inputs=u, parameters=[k, c], dynamics=[v, u - k * x - c * v], outputs=x)
REST, TIMES = cf.Experiment(initial_state=[0, 0], duration=1), np.linspace(0, 1, 41)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_the_costate_of_a_least_effort_move(method):
    best = cf.optimize(MOVER, [], REST, running_cost=u**2 / 2, final_constraints=[x == 1, v == 0], method=method)
    np.testing.assert_allclose(best.costate(TIMES), np.c_[-12 + 0 * TIMES, 12 * TIMES - 6], atol=5e-3)
    assert best.costate(0.5)["x"] == pytest.approx(-12, rel=1e-3)
    assert [each.multiplier for each in best.constraints] == pytest.approx([12, -6], rel=1e-3)
    with pytest.raises(cf.FimError, match="has no value at 2"):
        best.costate(2)


def test_the_costate_of_an_unstable_regulator_is_riccatis():
    a, b = np.array([[0, 1], [9, 0]]), np.array([[0], [1]])
    model, start = (
        cf.Model(states=[x, v], inputs=u, dynamics=[v, 9 * x + u]),
        cf.Experiment(initial_state=[1, 0], duration=10),
    )
    best = cf.optimize(model, [], start, running_cost=(x**2 + v**2 + u**2) / 2)
    expected = best.trajectory.state(5 * TIMES) @ solve_continuous_are(a, b, np.eye(2), np.eye(1))
    np.testing.assert_allclose(best.costate(5 * TIMES), expected, atol=2e-3 * np.abs(expected).max())


def test_the_costate_jumps_at_a_waypoint_by_its_multiplier():
    limits = {"constraints": [cf.At(0.43, x == 1)], "final_constraints": [x == 1, v == 0]}
    best = cf.optimize(MOVER, [], REST, running_cost=u**2, **limits)
    assert (best.costate(0.431) - best.costate(0.429))[0] == pytest.approx(best.constraints[0].multiplier, rel=1e-3)
    np.testing.assert_allclose(best.costate(TIMES)[:, 1], -2 * best.experiment.input(TIMES)[:, 0], atol=0.3)


def spring(start=(0.1, 0), **options):
    experiment = cf.Experiment(initial_state=start, duration=3, input=0.3, sample_times=[1, 2, 3])
    return cf.design(SPRING, [2, 0.3], experiment, criterion="D", tolerance=1e-8, **options)


def fuel(start=(0.1, 0), duration=3, **options):
    experiment = cf.Experiment(initial_state=start, duration=duration)
    return cf.optimize(
        MOVER, [], experiment, **{"running_cost": ca.fabs(u) + u**2, "final_cost": 20 * (x - 1) ** 2} | options
    )


EASED = {
    "a bound": (0.2, lambda b: fuel(input_bounds=(-1, b))),
    "a bound on steps": (-0.3, lambda b: fuel(input_bounds=(b, 1), hold=[1, 2], final_constraints=[v == 0])),
    "a rate": (-0.1, lambda b: fuel(input_rate_bounds=(b, None))),
    "a rate under a free duration": (
        -0.3, lambda b: fuel(duration=cf.Free(3, 1, 9), running_cost=1 + u**2, input_rate_bounds=(b, None))
    ),
    "a window": (0.25, lambda b: fuel(constraints=[cf.During(1, 2, v <= b)])),
    "a floor": (0.5, lambda b: fuel(constraints=[cf.At(1, x >= b)])),
    "an integral": (0.1, lambda b: fuel(integral_constraints=[u**2 <= b])),
    "a design": (0.15, lambda b: spring(running_cost=u**2, constraints=[ca.fabs(x) <= b])),
    "scenarios": (0.25, lambda b: spring(running_cost=u**2, constraints=[x <= b], scenarios=[[2, 0.3], [2.5, 0.2]])),
    "a target": (20, lambda b: spring(running_cost=u**2, target=b)),
}  # fmt: skip


@pytest.mark.parametrize("case", EASED)
def test_a_multiplier_and_the_first_costate_are_slopes_of_the_best_cost(case):
    bound, solve = EASED[case]
    best, step = solve(bound), 0.02 * bound
    slope = sum(each.multiplier * each.bound / bound for each in best.constraints if abs(each.bound) == abs(bound))
    assert slope == pytest.approx((solve(bound + step).cost - solve(bound - step).cost) / (2 * step), rel=0.02)
    ahead, behind = (best.solve_again(initial_state=[0.1 + change, change]).cost for change in (2e-3, -2e-3))
    assert best.costate(0).sum() == pytest.approx((ahead - behind) / 4e-3, rel=0.02)


def test_the_printed_result_names_the_limit_that_costs_most():
    options = {"running_cost": u**2, "input_bounds": (-9, 9), "final_constraints": [x == 1, v == 0]}
    best = cf.optimize(MOVER, [], REST, constraints=[v <= 1.3, x <= 2], **options)
    slope = 8 / 4.5 * (3 * 1.3**2 / 0.3 - 1.3**3 / 0.3**2)
    assert [each.multiplier for each in best.constraints[:4]] == pytest.approx([0, 0, slope, 0], rel=1e-2)
    assert (
        f"back most is v <= 1.3 all along: easing it by 10% would lower the cost by about {-0.13 * slope:.2g}."
        in str(best)
    )


def test_a_solve_that_did_not_converge_has_neither():
    best = fuel(constraints=[v <= 0.3], max_iterations=2)
    assert best.constraints[0].multiplier is None and "back most" not in str(best)
    with pytest.raises(cf.FimError, match="Only a solve that converged has a costate"):
        best.costate(0)
