"""Timed events against closed forms."""

import numpy as np
import pytest

import casadi_fim as cf
from tests.files.sbml.models import DECAY, motion

TIMES = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 6])


def decay(time, value, t=TIMES):
    return np.where(t >= time, value * np.exp(-0.5 * (t - time)), 0)


def test_doses_add_up_in_one_state(read):
    events = [(f"time >= {time}", {"S": "S + 2"}, {}) for time in (1, 2.5)]
    model = read(DECAY | {"compartments": {"cell": 0.2}, "events": events})
    assert model.model.state_names == ("S less jumps",)
    np.testing.assert_allclose(motion(model, TIMES), decay(0, 3) + decay(1, 2) + decay(2.5, 2), rtol=1e-7)


def test_resets_and_changes_in_proportion(read):
    model = read(DECAY | {"events": [("time >= 1", {"S": "7"}, {}), ("2 * time > 5", {"S": "S / 2"}, {})]})
    expected = np.where(TIMES < 1, decay(0, 3), decay(1, 7) / np.where(TIMES > 2.5, 2, 1))
    np.testing.assert_allclose(motion(model, TIMES), expected, rtol=1e-7)


def test_a_parameter_jumps(read):
    model = read(DECAY | {"events": [("time >= 2", {"k": "3 * k"}, {})]}, unknowns=["k"])
    assert (model.model.state_names, model.model.parameter_names) == (("S",), ("k(0)",))
    expected = 3 * np.exp(-0.5 * (TIMES + 2 * (TIMES - 2).clip(0)))
    np.testing.assert_allclose(motion(model, TIMES), expected, rtol=1e-6)


@pytest.mark.parametrize(("early", "seen"), [(True, 1), (False, 2.5)])
def test_a_delayed_event_takes_its_values_when_it_says(read, early, seen):
    event = ("time >= 1", {"S": "S + 1"}, {"delay": 1.5, "early": early})
    expected = np.where(TIMES < 2.5, decay(0, 3), decay(2.5, decay(0, 3, seen) + 1))
    np.testing.assert_allclose(motion(read(DECAY | {"events": [event]}), TIMES), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([("time >= 0", {"p": "p + 1"}, {})], 1),
        ([("time >= 0", {"p": "p + 1"}, {"was_true": False})], 2),
        ([("time > 0", {"p": "p + 1"}, {})], 2),
        ([("time == 2", {"p": "p + 1"}, {})], 2),
        ([("(time > 1 && time < 2) || time > 3", {"p": "p + 1"}, {})], 3),
        ([("time > 1 && time < 2", {"p": "5"}, {"delay": 2, "persistent": False})], 1),
        ([("time > 1 && time < 2", {"p": "5"}, {"delay": 2})], 5),
        ([("time > 1", {"p": "p + 1"}, {}), ("time > 1", {"p": "p + 2"}, {})], 3),
        ([("time > 1", {"p": f}, {"early": False, "priority": n}) for n, f in enumerate(["p + 1", "3 * p"])], 4),
        ([("time > 1", {"p": "q", "q": "p"}, {}), ("time > 2", {"p": "p - q + time"}, {})], 10),
    ],
)
def test_triggers_delays_and_priorities(read, events, expected):
    assert motion(read({"parameters": {"p": 1, "q": 9}, "events": events}, outputs=["p"]), [6]) == expected


@pytest.mark.parametrize("has_rule", [False, True])
@pytest.mark.parametrize(("assignments", "amount"), [({}, 1.5), ({"S": "8"}, 4)])
def test_a_compartment_that_jumps_keeps_its_amounts(read, has_rule, assignments, amount):
    description = {"compartments": {"cell": 0.5}, "species": {"S": 3}, "rates": {"S": "0"} if has_rule else {}}
    model = read(description | {"events": [("time > 1", {"cell": "2"} | assignments, {})]}, outputs=["S", "[S]"])
    np.testing.assert_allclose(motion(model, [0.5, 2]), [[1.5, 3], [amount, amount / 2]])


def test_sensitivities_pass_through_events(read):
    events = [("time >= 1", {"S": "S + dose"}, {}), ("time >= 2", {"S": "k * S"}, {})]
    model = read(DECAY | {"parameters": {"k": 0.5, "dose": 2}, "events": events})
    t = np.array([0.5, 1.5, 3.0])

    def exact(k, dose):
        return (3 * np.exp(-k * t) + (t > 1) * dose * np.exp(-k * (t - 1))) * np.where(t > 2, k, 1)

    rows = np.array([exact(0.5 + 1e-20j, 2), exact(0.5, 2 + 1e-20j)]).imag * 1e20
    run = cf.Experiment(initial_state=model.initial_state, duration=3, sample_times=t)
    np.testing.assert_allclose(cf.information(model.model, model.parameters, run).matrix, rows @ rows.T, rtol=1e-6)


def test_a_parameter_that_times_an_event_stays_fixed(read):
    description = DECAY | {"parameters": {"k": 0.5, "when": 1}, "events": [("time >= when", {"S": "1"}, {})]}
    assert read(description).model.parameter_names == ("k",)
    with pytest.raises(cf.FimError, match="e0: its time must be fixed, so when cannot be unknown"):
        read(description, unknowns=["when"])


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ([("S < 1", {"S": "3"}, {})], r"e0 is not supported.*depends on S"),
        ([("time > 1", {"S": "3"}, {"delay": "S"})], "depends on S"),
        ([("time > k", {"k": "k + 1"}, {})], "depends on k"),
        ([("sin(time) > 0.5", {"S": "3"}, {})], "must compare the time with fixed times"),
        ([("time - floor(time) > 0.5", {"S": "3"}, {})], "must compare the time with fixed times"),
        ([("time > 1", {"S": "3"}, {"delay": -1})], "negative"),
        ([("time > 1", {"S": value}, {"priority": 1}) for value in "12"], "random order"),
    ],
)
def test_other_events_are_refused(read, events, cause):
    with pytest.raises(cf.FimError, match=cause):
        read(DECAY | {"events": events})
