"""Costs with fabs, fmax and fmin, against closed forms and against IPOPT on their epigraphs."""

import warnings

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.control.problem.equations import Equations
from tests.replay import replay
from tests.systems import symbols

x, v, u, t, k = symbols("x v u t k")
MOVER = cf.Model(states=[x, v], inputs=u, time=t, dynamics=[v, u])
ENDS = [x == 1, v == 0]


def move(duration, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = cf.optimize(
            MOVER, [], cf.Experiment(initial_state=[0, 0], duration=duration), **{"final_constraints": ENDS} | options
        )
    assert best.converged, best.message
    return best


@pytest.mark.parametrize("fuel", [ca.fabs(u), ca.fmax(u, -u), -ca.fmin(u, -u), ca.fmax(0, u) - ca.fmin(u, 0)], ids=str)
def test_least_fuel(fuel):
    best = move(3, running_cost=fuel, input_bounds=(-1, 1))
    assert best.cost == pytest.approx(3 - 5**0.5, rel=1e-4) and len(best.history) < 60
    again = replay(MOVER, [], best.experiment, running_cost=fuel, restarts=best.experiment.input.times)
    assert best.cost == pytest.approx(again.running_cost, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("excess", [v - 1.3, ca.fabs(v) - 1.3], ids=str)
def test_a_soft_limit_with_a_large_weight_is_the_hard_one(excess, method):
    best = move(1, running_cost=u**2 + 1000 * ca.fmax(0, excess), method=method)
    assert best.cost == pytest.approx(8 * 1.3**3 / (4.5 * 0.3), rel=5e-5)


def test_a_soft_limit_takes_a_start_outside_it_that_a_hard_one_refuses():
    start, options = cf.Experiment(initial_state=[0, 1.5], duration=1), {"input_bounds": (-1, 1)}
    with pytest.raises(cf.FimError, match=r"make it soft: add 1000 \* casadi.fmax\(0, v - 1.3\)"):
        cf.optimize(MOVER, [], start, running_cost=-v, constraints=[v <= 1.3], **options)
    best = cf.optimize(MOVER, [], start, running_cost=-v + 1000 * ca.fmax(0, v - 1.3), **options)
    assert best.converged and best.cost == pytest.approx(-1.3 + 999 * 0.02, rel=1e-4)


def by_epigraph(running, final, steps, holds):
    """The least cost of the move in time 2, where `running` and `final` get a maximum that is a bounded unknown."""
    opti, h = ca.Opti(), 2 / steps
    states, held = opti.variable(2, steps + 1), opti.variable(1, holds)
    inputs, (start, speed) = held[np.arange(steps) * holds // steps], ca.vertsplit(states[:, :-1])

    def maximum(*parts):
        top = opti.variable(1, max(ca.MX(part).numel() for part in parts))
        opti.subject_to([top >= part for part in parts])
        return top

    opti.subject_to([states[:, 0] == 0, opti.bounded(-3, held, 3)])
    opti.subject_to(states[:, 1:] == ca.vertcat(start + h * speed + h**2 / 2 * inputs, speed + h * inputs))
    middle = (
        h * (np.arange(steps)[None] + 0.5),
        start + h / 2 * speed + h**2 / 8 * inputs,
        speed + h / 2 * inputs,
        inputs,
    )
    cost = h * ca.sum2(running(maximum, ca.DM(middle[0]), *middle[1:])) + final(maximum, states[0, -1], states[1, -1])
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return opti.solve().value(cost)


def nested(*parts):
    return parts[0] if len(parts) == 1 else ca.fmax(parts[0], nested(*parts[1:]))


def arrival(_, x, v):
    return 50 * (x - 1) ** 2 + 50 * v**2


CONVEX = {
    "a price in time": (lambda top, t, x, v, u: (1.2 + ca.sin(3 * t)) * top(u, -u), arrival),
    "tracking": (lambda top, t, x, v, u: top(x - t / 2, t / 2 - x) + 0.01 * u**2, arrival),
    "two curves": (lambda top, t, x, v, u: top(u**2, 3 * v**2 - 0.5), arrival),
    "at the end": (lambda top, t, x, v, u: u**2, lambda top, x, v: 20 * top(x - 1, 1 - x) + top(v, 0)),
    "a tariff of three tiers": (lambda top, t, x, v, u: top(-u, 0.2 * u, 3 * u - 2), arrival),
    "inside a square": (lambda top, t, x, v, u: (1 + top(u, -u)) ** 2, arrival),
    "the greater of two sizes": (lambda top, t, x, v, u: top(top(u, -u), top(v, -v)) + 0.01 * u**2, arrival),
    "a squared hinge": (lambda top, t, x, v, u: u**2 + 100 * top(v - 0.6, 0) ** 2, arrival),
}


@pytest.mark.parametrize("holds", [400, 8], ids=["spline", "steps"])
@pytest.mark.parametrize("case", CONVEX)
def test_a_convex_cost_is_solved_without_a_notice(case, holds):
    running, final = CONVEX[case]
    costs = {"running_cost": running(nested, t, x, v, u), "final_cost": final(nested, x, v)}
    best = move(2, final_constraints=None, input_bounds=(-3, 3), hold=np.arange(8) / 4 if holds == 8 else None, **costs)
    assert best.cost == pytest.approx(by_epigraph(running, final, 400, holds), rel=4e-4)


def test_a_kink_at_an_instant_is_an_exact_penalty():
    best = move(1, running_cost=u**2, final_cost=cf.At(0.43, 1000 * ca.fabs(x - 1)))
    assert best.cost == pytest.approx(86.4075, rel=1e-4)


@pytest.mark.parametrize("worst_case", [False, True])
def test_fuel_over_scenarios(worst_case):
    """The weaker engine sets the input, and the dearer fuel the worst cost."""
    model, start = (
        cf.Model(states=x, inputs=u, parameters=k, dynamics=u / k),
        cf.Experiment(initial_state=[0], duration=2),
    )
    options = {"running_cost": k * ca.fabs(u) + 0.5 * u**2, "final_constraints": [x >= 1], "worst_case": worst_case}
    best = cf.optimize(model, [1], start, scenarios=[[1], [3]], **options)
    assert best.converged and best.cost == pytest.approx(3 * (3 if worst_case else 2) + 2.25, rel=1e-4)


def test_fuel_and_time_under_a_free_duration():
    """With pulses of length s, the duration is s + 1/s, so the cost is 3 s + 1/s."""
    best = move(cf.Free(3, 0.5, 10), running_cost=1 + ca.fabs(u), input_bounds=(-1, 1))
    assert best.cost == pytest.approx(2 * 3**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("cost", "notice"),
    [
        (ca.fmin(u**2, 1), "at which it is not convex"),
        (-0.1 * ca.fabs(v - 0.5), "at which it is not convex"),
        (ca.sqrt(ca.fabs(u - 0.1)), "at which it is not convex"),
        (ca.if_else(u > 0, u, -u), "from a comparison, if_else, sign or floor"),
        (ca.norm_2(ca.vertcat(u - 1, v)), "from a norm"),
    ],
    ids=str,
)
def test_any_other_kink_gets_a_notice(cost, notice):
    with pytest.warns(cf.FimWarning, match=notice) as caught:
        cf.optimize(
            MOVER, [], cf.Experiment(initial_state=[0, 0], duration=1), running_cost=u**2 + cost, max_iterations=2
        )
    assert caught[0].filename == __file__


def test_a_new_number_derives_nothing_however_it_is_given(monkeypatch):
    built, build = [], Equations.__init__
    monkeypatch.setattr(Equations, "__init__", lambda *arguments: built.append(build(*arguments)))
    model, start = (
        cf.Model(states=[x, v], inputs=u, time=t, dynamics=[v, u]),
        cf.Experiment(initial_state=[0, 0], duration=1),
    )
    for a, b in [(2, 2), (0.7, 3.1), (1.5, 0.5)]:
        cf.optimize(
            model, [], start,
            running_cost=[cf.TrackingCost(state_weight=[a, b], input_weight=a / 7, reference=[a, b]),
                          b * ca.fmax(0, v - a)],
            final_cost=[b * (x - a) ** 2, cf.At(a / 4, b * (v - b) ** 2)],
            constraints=[x + a * v <= b + 5, cf.During(a / 5, a / 3, u * b <= a), v <= ca.if_else(t < a / 3, b, a)],
        )  # fmt: skip
    assert len(built) == 1
