"""Limits and costs at an instant, on a window, and that jump in time or with a state."""

from itertools import pairwise

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import casadi_fim as cf
from tests.replay import replay
from tests.systems import symbols

x, v, u, t, k, level = symbols("x v u t k level")
MOVER = cf.Model(states=[x, v], inputs=u, time=t, dynamics=[v, u])
ROOM = cf.Model(states=x, inputs=u, time=t, dynamics=(5 - x) / 10 + u)
REST = cf.Experiment(initial_state=[0, 0], duration=1)


def least_effort_under(speed):
    """Of a unit move in unit time: two parabolas of speed, with a cruise between them."""
    return 8 * speed**2 / (3 * 1.5 * (speed - 1) / speed)


def through(s):
    """Of that move through x = 1 at time s."""
    return 12 + 3 * (1 - 3 * s**2 + 2 * s**3) ** 2 / (s * (1 - s)) ** 3


def move(start=REST, **options):
    best = cf.optimize(MOVER, [], start, **{"running_cost": u**2, "final_constraints": [x == 1, v == 0]} | options)
    assert best.converged, best.message
    return best


INSIDE = ca.logic_and(t >= 0.34, t <= 0.66)


@pytest.mark.parametrize(
    "limit",
    [
        cf.During(0.34, 0.66, v <= 1.3),
        cf.During(0.34, 0.66, [ca.fabs(v) <= 1.3, x <= np.inf]),
        *(v <= ca.if_else(INSIDE, 1.3, slack) for slack in (5, 1e6, np.inf)),
        INSIDE * (v - 1.3) <= 0,
    ],
    ids=str,
)
def test_a_limit_on_a_window_that_holds_its_whole_arc_costs_as_much_as_one_all_along(limit):
    best = move(constraints=[limit])
    assert best.cost == pytest.approx(least_effort_under(1.3), rel=3e-5)
    assert replay(MOVER, [], best.experiment).state(np.linspace(0.34, 0.66, 999))[:, 1].max() < 1.3 * (1 + 1e-4)
    assert best.constraints[0].active or best.constraints[1].active


def test_a_window_limits_nothing_outside_it():
    best = move(constraints=[cf.During(0, 0.1, v <= 1.3), cf.During(0.6, 0.7, u >= -5)])
    assert best.cost == pytest.approx(12, rel=1e-5)
    assert [str(each) for each in best.constraints[:2]] == ["v <= 1.3 from t = 0 to 0.1", "u >= -5 from t = 0.6 to 0.7"]
    assert [each.reached for each in best.constraints[:2]] == pytest.approx([0.54, -2.4], rel=1e-3)
    assert best.constraints[1].course.times[[0, -1]] == pytest.approx([0.6, 0.7])


@pytest.mark.parametrize(
    "limit",
    [
        cf.At(0.43, x == 1),
        cf.At(0.43, [x >= 1]),
        cf.During(0.43, 0.43, x >= 1),
        cf.During(0.43, 0.43 + 1e-7, x >= 1),
        (t == 0.43) * (1 - x) <= 0,
        x >= ca.if_else(ca.logic_and(3 * t >= 1.29, t <= 0.43), 1, -np.inf),
        x >= 2 * ca.exp(-(((t - 0.43) / 1e-5) ** 2)) - 1,
    ],
    ids=str,
)
def test_a_waypoint_is_met_however_it_is_written(limit):
    best = move(constraints=[limit])
    assert best.cost == pytest.approx(through(0.43), rel=1e-4)
    assert replay(MOVER, [], best.experiment).state(0.43)[0] == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_cost_at_an_instant(method):
    stiffness = 3 / (0.43 * 0.57) ** 3  # Of a clamped beam under a point load.
    best = move(final_cost=[cf.At(0.43, 1000 * (x - 1) ** 2)], final_constraints=[x == 0, v == 0], method=method)
    assert best.cost == pytest.approx(1 / (1 / stiffness + 1 / 1000), rel=1e-4)


def test_a_waypoint_of_an_unstable_motion_may_fall_on_a_feedback_time():
    """x' = x + u, through 1 at t = 10 from rest. It coasts up for nothing, so the least cost is that of coming down."""
    model, start = cf.Model(states=x, inputs=u, dynamics=x + u), cf.Experiment(initial_state=[0], duration=20)
    best = cf.optimize(model, [], start, running_cost=u**2, constraints=[cf.At(10, x == 1)], final_constraints=[x == 0])
    assert best.converged and best.cost == pytest.approx(2, rel=1e-4) and len(best.history) < 20


def test_a_running_cost_on_a_window():
    """Pushing is four times as dear in the second half, so it is a quarter as hard."""
    model, start = cf.Model(states=x, inputs=u, dynamics=u), cf.Experiment(initial_state=[0], duration=2)
    best = cf.optimize(model, [], start, running_cost=[u**2, cf.During(1, 2, 3 * u**2)], final_constraints=[x == 1])
    assert best.converged and best.cost == pytest.approx(0.8, rel=1e-4)


def test_the_times_stretch_with_a_free_duration():
    start = cf.Experiment(initial_state=[0, 0], duration=cf.Free(1, 0.1, 20))
    best = move(start, running_cost=u**2 + 3, constraints=[cf.At(0.43, x == 1)])
    duration = through(0.43) ** 0.25
    assert (best.cost, best.experiment.duration) == pytest.approx((4 * duration, duration), rel=1e-3)
    assert best.constraints[0].times == pytest.approx([0.43 * duration], rel=1e-3)


def test_at_a_dose_the_state_is_that_before_it():
    model = cf.Model(states=x, dynamics=-x)
    doses = [cf.Dose(0, "x", cf.Free(1, 0, 50)), cf.Dose(1, "x", cf.Free(1, 0, 50))]
    start = cf.Experiment(initial_state=[0], duration=2, doses=doses)
    best = cf.optimize(model, [], start, running_cost=x, constraints=[cf.At(1, x >= 1), cf.At(2, x >= 1)])
    assert [dose.amount for dose in best.experiment.doses] == pytest.approx([np.e, np.e - 1], rel=1e-4)


def least_heat(floors):
    """For quarter hours. The temperature is monotonic in each, so its floors at their edges are all that count."""
    decay, edges = np.exp(-0.025), np.arange(1, 97)
    response = 10 * (1 - decay) * np.tril(decay ** np.subtract.outer(edges, edges).clip(0))
    return linprog(np.full(96, 0.25), -response, 5 + 13 * decay**edges - floors(edges / 4), bounds=(0, 4)).fun


@pytest.mark.parametrize(
    ("limits", "floors"),
    [
        ([x >= ca.if_else(ca.logic_and(t >= 7, t <= 22), 21, 16)], lambda s: 16 + 5 * ((s >= 7) & (s <= 22))),
        ([x >= ca.if_else(ca.logic_and(t > 7, t < 22), 21, 16)], lambda s: 16 + 5 * ((s >= 7) & (s <= 22))),
        ([x >= 16, cf.During(7, 22, x >= 21)], lambda s: 16 + 5 * ((s >= 7) & (s <= 22))),
        ([x >= 16 + 5 * (ca.fmod(t, 7) > 5)], lambda s: 16 + 5 * ((s % 7 >= 5) | (s % 7 == 0))),
    ],
    ids=["closed", "open", "During", "periodic"],
)
def test_a_thermostat_is_a_linear_programme(limits, floors):
    start, options = cf.Experiment(initial_state=[18], duration=24), {"input_bounds": (0, 4), "constraints": limits}
    best = cf.optimize(ROOM, [], start, running_cost=u, hold=np.arange(96) / 4, **options)
    assert best.converged and best.cost == pytest.approx(least_heat(floors), rel=1e-5)


def least_time_through(zones, push=0.8, brake=1.5):
    """From rest to rest, through (length, limit) zones that are each long enough to cruise in."""
    speeds = [0.0, *(limit for _, limit in zones), 0.0]
    changes = pairwise(speeds)
    lost = sum((b - a) ** 2 / (2 * (push if b > a else brake) * max(a, b)) for a, b in changes)
    return lost + sum(length / limit for length, limit in zones)


@pytest.mark.parametrize(
    ("limit", "zones"),
    [
        (ca.if_else(x < 500, 11, 7), [(500, 11), (500, 7)]),
        (11 - 4 * (x > 300) + 2 * (x >= 650), [(300, 11), (350, 7), (350, 9)]),
        (ca.if_else(ca.logic_and(x > 500, x < 501), 4, 11), [(500, 11), (1, 4), (499, 11)]),
    ],
    ids=["a step", "a staircase", "a brief zone"],
)
def test_a_speed_limit_that_steps_with_the_position(limit, zones):
    start = cf.Experiment(initial_state=[0, 0], duration=cf.Free(150, 10, 1000), input=0.05)
    options = {"input_bounds": (-1.5, 0.8), "final_constraints": [x == 1000, v == 0]}
    best = move(start, running_cost=1, constraints=[v <= limit], **options)
    assert best.cost == pytest.approx(least_time_through(zones), rel=3e-4)
    states = replay(MOVER, [], best.experiment).state(np.linspace(0, best.experiment.duration, 20_001))
    assert (states[:, 1] <= ca.Function("limit", [x], [limit])(states[None, :, 0]).full() * (1 + 1e-4)).all()


def test_a_limit_that_steps_in_real_time_under_a_free_duration():
    """Cruise at 1 until t = 5 and at 2 after it, with no inertia."""
    model = cf.Model(states=x, inputs=u, time=t, dynamics=u)
    start, limit = cf.Experiment(initial_state=[0], duration=cf.Free(20, 1, 50)), u <= ca.if_else(t < 5, 1, 2)
    best = cf.optimize(model, [], start, running_cost=1, constraints=[limit], final_constraints=[x == 11])
    assert best.converged and best.cost == pytest.approx(8, rel=1e-3)


def test_a_window_that_a_parameter_places_holds_in_every_scenario():
    model = cf.Model(states=[x, v], inputs=u, parameters=k, time=t, dynamics=[v, u])
    limit = v <= ca.if_else(ca.fabs(t - k) < 0.09, 1.3, np.inf)
    options = {"running_cost": u**2, "constraints": [limit], "final_constraints": [x == 1, v == 0]}
    best = cf.optimize(model, [0.5], REST, scenarios=[[0.42], [0.58]], **options)
    assert best.converged and best.cost == pytest.approx(least_effort_under(1.3), rel=1e-4)


def random_limit(generator):
    """Brief, in time or in the position; and the times or positions at which it is tightest."""
    place, width, low = generator.uniform(0.25, 0.7), 10 ** generator.uniform(-5, -1), generator.uniform(0.5, 1.2)
    variable, slack = (t, x)[generator.integers(2)], generator.choice([3, 1e6, np.inf])
    if generator.integers(3):
        return (
            ca.if_else(ca.logic_and(variable >= place, variable <= place + width), low, slack),
            variable,
            place,
            width,
        )
    return 3 - (3 - low) * ca.exp(-(((variable - place) / width) ** 2)), variable, place, width


@pytest.mark.parametrize("seed", range(16))
def test_no_result_reports_a_limit_as_kept_that_a_replay_shows_broken(seed):
    limit, variable, place, width = random_limit(generator := np.random.default_rng(seed))
    options = {"hold": np.arange(20) / 20 if generator.integers(2) else None, "max_iterations": 150}
    best = cf.optimize(
        MOVER, [], REST, running_cost=u**2, constraints=[v <= limit], final_constraints=[x == 1, v == 0], **options
    )
    state, times = replay(MOVER, [], best.experiment).state, np.linspace(0, 1, 4001)
    near = place + width * np.linspace(-2, 2, 801)
    times = np.union1d(times, near.clip(0, 1) if variable is t else np.interp(near, state(times)[:, 0], times))
    excess = ca.Function("excess", [t, x, v], [v - limit])(times[None], *state(times).T[:, None]).full().max()
    assert excess < 3e-4 or (not best.converged and best.constraints[0].reached > excess / 2)
    assert best.converged or variable is x


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"constraints": [cf.At(1.5, x == 1)]}, r"constraints\[0\] has the time 1.5, which is outside"),
        (lambda: {"constraints": cf.During(-1, 0.5, v <= 1)}, "the time -1, which is outside the experiment"),
        (lambda: {"final_cost": cf.At(2, x)}, "final_cost has the time 2, which is outside"),
        (lambda: {"constraints": [cf.During(0.6, 0.4, v <= 1)]}, "ends before it starts"),
        (lambda: {"constraints": [cf.During(0.4, 0.6, v == 1)]}, "is an equality"),
        (lambda: {"constraints": [cf.At(cf.Free(0.5), v == 1)]}, "At's time cannot be Free"),
        (lambda: {"constraints": [cf.At([0.2, 0.5], v == 1)]}, "must be one number"),
        (lambda: {"constraints": [cf.At(0.5, v)]}, "must be a comparison"),
        (lambda: {"constraints": [v <= -np.inf]}, "which nothing can meet"),
        (lambda: {"final_constraints": [cf.At(0.5, v == 1)]}, "belongs in `constraints`"),
        (lambda: {"final_cost": [cf.At(0.5, v <= 1)]}, "belongs in `constraints`"),
        (lambda: {"running_cost": [u**2, cf.At(0.5, v)]}, "belongs in final_cost"),
        (lambda: {"final_cost": cf.During(0.1, 0.5, v)}, "belongs in running_cost"),
    ],
)
def test_a_misplaced_time_is_named(options, message):
    with pytest.raises(cf.FimError, match=message):
        move(**options())


def test_a_limit_that_cannot_be_split_gets_a_notice():
    with pytest.warns(cf.FimWarning, match="jumps with a floor"):
        cf.optimize(MOVER, [], REST, running_cost=(u - 1) ** 2, constraints=[v <= 5 + ca.floor(x)])
