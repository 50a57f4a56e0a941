"""Settings, doses, steady starts and free marks, against closed forms."""

import pickle

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.dynamics.experiment.setup import Setup
from casadi_fim.dynamics.information import information_system
from casadi_fim.dynamics.sampler import OutputSampler

x, y, u, a, b, s, t = map(ca.SX.sym, "xyuabst")
UPPER = np.triu_indices(2)
DRUG = cf.Model(states=[x], parameters=[a, b], settings=[s], dynamics=[-a / b * x], noise=0.1)
LAG = cf.Model(states=[x], inputs=[u], parameters=[a, b], dynamics=[b * u - a * x])
EXCHANGE = cf.Model(states=[x, y], parameters=[a, b], settings=[s], dynamics=[b * y - a * s * x, a * s * x - b * y])


def boluses(amount=100):
    return cf.Experiment(
        initial_state={"x": 0},
        duration=60,
        settings={"s": amount},
        doses=[cf.Dose(time, x, s / b) for time in (24, 0, 12, 36)],
        sample_times=[1, 6, 11, 13, 24, 36, 47, 60],
    )


def test_repeated_doses_whose_size_holds_a_parameter():
    found = cf.information(DRUG, [2, 20], boluses(), "relative")
    assert found.matrix[UPPER] == pytest.approx([4838.8150, -291.5646, 3709.4142], abs=1e-4)
    motion = cf.simulate(DRUG, [2, 20], boluses())
    assert motion.output([0, 1e-9, 24, 24 + 1e-9])["x"] == pytest.approx([0, 5, 1.959561, 6.959561], abs=1e-6)


def test_a_sample_at_a_dose_precedes_it_despite_rounding():
    doses = [cf.Dose(time, "x", 1) for time in (0, 0.3, 0.3, 1)]
    times = np.array([0, 0.1 * 3, 0.5, 1])
    experiment = cf.Experiment(initial_state=[4], duration=1, settings={"s": 0}, doses=doses)
    values = np.array([0.0, 1.0])
    assert OutputSampler(DRUG, experiment, times)(values).outputs[:, 0] == pytest.approx([4, 5, 7, 7])
    assert cf.simulate(DRUG, values, experiment).state(times)[:, 0] == pytest.approx([4, 5, 7, 7])
    late = OutputSampler(DRUG, experiment, times[1:3], span=(times[1], 0.5))(values, np.array([5.0]))
    assert late.outputs[:, 0] == pytest.approx([5, 7])


def test_experiments_add_up_and_new_values_compile_nothing(monkeypatch):
    one = cf.information(DRUG, [2, 20], boluses()).matrix
    monkeypatch.setattr("casadi_fim.numerics.kernel.Kernel.__init__", None)
    assert cf.information(DRUG, [2, 20], [boluses(), boluses(200)]).matrix == pytest.approx(5 * one)


def test_a_steady_start_brings_its_sensitivities():
    found = cf.information(LAG, [1, 2], cf.Experiment(initial_state=cf.Steady([0], input=1), duration=5))
    tail = np.exp(-10)
    assert found.matrix[UPPER] == pytest.approx([5 - 85 * tail, 6.5 * tail - 1.5, (1 - tail) / 2], rel=1e-7)


def assert_start(model, steady, exact, constants):
    c = ca.vertcat(model.parameters, model.settings)
    first = ca.jacobian(exact, c)
    expected = ca.Function("f", [c], [exact, first, ca.jacobian(first.T, c)])(constants)
    settings = dict(zip(model.setting_names, constants[len(model.parameter_names) :], strict=True))
    setup = Setup(model, cf.Experiment(initial_state=steady, duration=1, settings=settings))
    for found, wanted in zip(setup.start(np.array(constants), 2), expected, strict=True):
        assert found.ravel() == pytest.approx(wanted.full().ravel(), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("constants", [[0.5, 2.0, 3.0], [2e3, 1e3, 0.5], [1e-3, 2e-3, 1.5]])
def test_a_conserved_total_keeps_its_value_in_the_guess(constants):
    assert_start(EXCHANGE, cf.Steady([s, a]), (s + a) / (b + a * s) * ca.vertcat(b, a * s), constants)


def test_steady_settings_and_resets():
    steady = cf.Steady({"y": 0, "x": s}, settings={"s": 2}, reset={"y": s * b})
    assert_start(EXCHANGE, steady, ca.vertcat(2 * b / (b + 2 * a), s * b), [0.5, 2.0, 3.0])
    after = 2 * b / (b + 2 * a) + s * b
    assert_start(EXCHANGE, cf.Steady(steady), after / (b + a * s) * ca.vertcat(b, a * s), [0.5, 2.0, 3.0])


def test_the_way_there_decides_among_equilibria():
    branching = cf.Model(states=[x, y], parameters=[a, b], dynamics=[-(a + b) * x, a * x])
    assert_start(branching, cf.Steady([1, 0]), ca.vertcat(0, a / (a + b)), [1.0, 3.0])
    bistable = cf.Model(states=[x], parameters=[a], time=t, dynamics=[x * (a - x**2) + t])
    assert_start(bistable, cf.Steady([-1e-3]), -ca.sqrt(a), [4.0])
    ringing = cf.Model(states=[x, y], parameters=[a, b], dynamics=[y, b - a * x - 1e-3 * y])
    assert_start(ringing, cf.Steady([0, 0]), ca.vertcat(b / a, 0), [2.0, 3.0])
    stiff = cf.Model(states=[x, y], parameters=[a, b], dynamics=[1e4 * (y - a * x), 1e-4 * (b - y)])
    assert_start(stiff, cf.Steady([0, 0]), ca.vertcat(b / a, b), [2.0, 3.0])


@pytest.mark.parametrize("rates", [[1e-9, -y], [x, -y], [y, -x], [y, (1 - x**2) * y - x], [x**2, 0]])
def test_a_model_that_never_rests_says_so(rates):
    model = cf.Model(states=[x, y], dynamics=rates)
    with pytest.raises(cf.FimError, match="no steady state"):
        cf.simulate(model, [], cf.Experiment(initial_state=cf.Steady([1, 1]), duration=1))


def test_the_start_and_the_doses_have_exact_jacobians():
    doses = [cf.Dose(0.5, "y", s**2 * a)]
    setup = Setup(EXCHANGE, cf.Experiment(initial_state=cf.Steady([1, b]), duration=1, settings={"s": 3}, doses=doses))
    system, c = information_system(EXCHANGE, True, [setup]), np.array([0.5, 2.0, 3.0])
    for value, jacobian in (system.start, system.start_jacobian), (system.doses, system.dose_jacobians):
        slopes = [(value(setup, c + step) - value(setup, c - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
        assert jacobian(setup, c) == pytest.approx(np.stack(slopes, axis=-1), abs=1e-5)


def test_a_model_with_no_states():
    line = cf.Model(states=[], dynamics=[], parameters=[a, b], time=t, outputs=[a + b * t])
    experiment = cf.Experiment(initial_state=[], duration=2)
    assert cf.simulate(line, [1, 2], experiment).output(1.5) == pytest.approx([4])
    assert cf.information(line, [1, 2], experiment).matrix[UPPER] == pytest.approx([2, 2, 8 / 3])
    assert cf.information(line, [1, 2], experiment.with_sample_times([0, 2])).matrix[UPPER] == pytest.approx([2, 2, 4])


def test_marks_are_resolved_and_chosen_values_are_plain():
    experiment = cf.Experiment(
        initial_state={"y": cf.Free(1, 0, 2), "x": 3},
        duration=cf.Free(4, high=9),
        settings={"s": cf.Free(2, 1)},
        doses=[cf.Dose(3, "x", cf.Free(5, 0, 6)), cf.Dose(1, "y", a)],
        sample_times=cf.Free([1, 1, 4], spacing=0.5),
    )
    setup = Setup(pickle.loads(pickle.dumps(EXCHANGE)), pickle.loads(pickle.dumps(experiment)))
    free = setup.free
    assert (list(free.states), list(free.settings), list(free.doses)) == ([1], [0], [1])
    assert free.sample_times.start == pytest.approx([1, 1.5, 4]) and free.sample_times.high == pytest.approx(9)
    chosen = setup.chosen(states={1: 0.5}, settings={0: 7}, doses={1: 6}, duration=8)
    assert list(chosen.initial_state) == [3, 0.5] and chosen.initial_state["y"] == 0.5
    assert chosen.settings == {"s": 7} and list(chosen.sample_times) == [2, 2, 8]
    assert (chosen.doses[0].time, chosen.doses[0].amount) == (6, 6)
    assert not Setup(EXCHANGE, chosen).free


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda: {"settings": {}}, "s is missing"),
        (lambda: {"settings": {"s": 1, "heat": 2}}, "heat is unknown"),
        (lambda: {"settings": {"s": [1, 2]}}, "one number"),
        (lambda: {"settings": {"s": cf.Free(1, 2, 0)}}, "overlap"),
        (lambda: {"settings": {"s": cf.Free(3, 0, 2)}}, "outside its range"),
        (lambda: {"settings": {"s": cf.Free(1, spacing=1)}}, "only sample_times"),
        (lambda: {"doses": [cf.Dose(11, "x", 1)]}, "past the end"),
        (lambda: {"doses": [cf.Dose(1, "gut", 1)]}, "gut"),
        (lambda: {"doses": [cf.Dose(1, "x", x)]}, "free symbols x"),
        (lambda: {"doses": [cf.Dose(1, "x", 1 / (a - 1))]}, "NaN or infinite"),
        (lambda: {"doses": [cf.Dose(cf.Free(1), "x", 1)]}, "cannot be Free"),
        (lambda: {"sample_times": cf.Free([1, 2, 3], 1, 3, spacing=1.5)}, "cannot fit"),
        (lambda: {"sample_times": [cf.Free(1, 0, 3), cf.Free(4, 2, 5)]}, "overlap"),
        (lambda: {"sample_times": range(10**8)}, "limit is"),
        (lambda: {"initial_state": {"z": 1}}, "z is unknown, x is missing"),
        (lambda: {"initial_state": cf.Steady([1], settings={"q": 1})}, "q is unknown"),
        (lambda: {"initial_state": cf.Steady([1], reset={"q": 1})}, "q is unknown"),
        (lambda: {"initial_state": cf.Steady([1], input=np.sin)}, "constant"),
    ],
)
def test_a_bad_experiment_names_its_cause(changes, cause):
    plain = {"initial_state": [1], "duration": 10, "settings": {"s": 1}}
    with pytest.raises(cf.FimError, match=cause):
        cf.simulate(DRUG, [1, 1], cf.Experiment(**plain | changes()))
