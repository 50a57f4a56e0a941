"""Default options from naive guesses, on models of many kinds."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import casadi_fim as cf
from casadi_fim.estimation.likelihood.shooting import Shooting
from casadi_fim.examples import CartPendulum
from tests.estimation import invented
from tests.estimation.published import recording, symbols


def assert_finds_truth(fit, case, run):
    """The least-squares fit is at least as good as the truth, and the truth is within its error bars."""
    assert fit.converged, fit.message
    assert fit.residual_sum_of_squares <= ((run.measurements - case.clean()) ** 2).sum()
    assert any((np.abs(fit.parameters - truth) < 5 * fit.standard_errors).all() for truth in [case.truth, *case.twins])
    assert np.isfinite(fit.standard_errors).all()


@pytest.mark.parametrize(
    "name",
    [
        "saturation",
        "oscillator",
        "predator_prey",
        "neuron",
        "robertson",
        "bioreactor",
        "drug",
        "motor",
        "epidemic",
        "lorenz",
    ],
)
def test_from_all_ones_and_from_random_guesses(name):
    case = getattr(invented, name)()
    run, count = case.run(), len(case.truth)
    for guess in [np.ones(count), *case.truth * 10 ** np.random.default_rng(0).uniform(-1, 1, (2, count))]:
        assert_finds_truth(cf.estimate(case.model, guess, run), case, run)


@pytest.mark.parametrize("factor", [1 / 200, 200])
@pytest.mark.parametrize("name", ["saturation", "robertson", "bioreactor", "motor"])
def test_from_a_guess_200_times_off(name, factor):
    case = getattr(invented, name)()
    assert_finds_truth(cf.estimate(case.model, case.truth * factor, run := case.run()), case, run)


@pytest.mark.parametrize(("name", "factor"), [("oscillator", 1 / 200), ("circuit", 200)])
def test_from_an_oscillation_far_too_slow(name, factor):
    """One far too fast may end on an alias, which the samples cannot tell from the truth."""
    case = getattr(invented, name)()
    assert_finds_truth(cf.estimate(case.model, case.truth * factor, run := case.run()), case, run)


def test_from_a_plateau():
    case = invented.saturation()
    stuck = cf.estimate(case.model, [100, 1e3], run := case.run(), bounds=([0, 500], None))
    assert "rate has no effect" in str(stuck) and np.isinf(stuck.standard_errors[1])
    assert_finds_truth(cf.estimate(case.model, [100, 1e3], run), case, run)


def test_from_a_guess_that_blows_up():
    x, growth = symbols("x growth")
    model, times = cf.Model(states=[x], parameters=[growth], dynamics=[growth * x**2]), np.linspace(0.1, 1.9, 19)
    run = recording(times, 1 / (1 - 0.5 * times), [1])
    for guess in (0.001, 0.52, 5, 300):
        assert cf.estimate(model, [guess], run).parameters == pytest.approx(0.5)
    with pytest.raises(cf.FimError, match=r"cannot start from the guess \[5\.\].*blows up"):
        cf.estimate(model, [5], run, method="single_shooting")


def test_units_do_not_matter():
    x, v, k, c = symbols("x v k c")
    case = invented.oscillator()
    run, units = case.run(), np.array([1e-8, 1e7])
    model = cf.Model(states=[x, v], parameters=[k, c], dynamics=[v, -k / units[0] * x - c / units[1] * v], outputs=[x])
    plain = cf.estimate(case.model, [10, 1], run)
    scaled = cf.estimate(model, [10, 1] * units, recording(run.times, 1e-9 * run.measurements, [1e-9, 0]))
    assert_allclose(scaled.parameters / units, plain.parameters, rtol=1e-6)
    assert_allclose(scaled.standard_errors / units, plain.standard_errors, rtol=1e-5)
    assert_allclose(scaled.robust_standard_errors / units, plain.robust_standard_errors, rtol=1e-5)


def test_multiple_shooting_passes_the_local_minima_of_an_oscillator():
    case = invented.predator_prey()
    trapped = cf.estimate(case.model, [1, 1, 1, 1], run := case.run(), method="single_shooting")
    assert "less than half" in str(trapped)
    assert_finds_truth(cf.estimate(case.model, [1, 1, 1, 1], run, method="multiple_shooting"), case, run)


def test_a_chaotic_record_far_longer_than_it_can_be_predicted():
    def rate(_, state, sigma=10, rho=28, beta=8 / 3):
        x, y, z = state
        return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]

    case = invented.lorenz(duration=40)
    times = case.experiment.sample_times
    clean = solve_ivp(rate, (0, 40), [-8, 7, 27], "DOP853", times, rtol=1e-9, atol=1e-9).y.T
    run = recording(times, clean + 0.5 * np.random.default_rng(0).normal(size=clean.shape), [-7, 6, 26])
    fit = cf.estimate(case.model, [5, 15, 1], run, fit_initial_state=True)
    assert fit.converged and not fit.warnings
    assert (np.abs(fit.parameters - case.truth) < 4 * fit.standard_errors).all()
    assert (fit.standard_errors < 0.01 * case.truth).all()
    assert_allclose(fit.robust_standard_errors, fit.standard_errors, rtol=0.2)
    assert np.std(fit.predictions[0] - clean) < 0.1
    # The nodes lie on one trajectory.
    for node, following in zip(fit.nodes[0][::10], fit.nodes[0][1::10], strict=False):
        path = solve_ivp(rate, (node[0], following[0]), node[1:], args=fit.parameters, rtol=1e-9, atol=1e-9)
        assert_allclose(path.y[:, -1], following[1:], atol=1e-5)


def test_a_state_that_cancels_out_of_a_lagrangian_does_not_stall_the_integration():
    example = CartPendulum()
    experiment = example.experiment.with_input(lambda t: 0.4 * np.sin(5 * t)).with_sample_times(example.sample_times)
    run = cf.Recording(experiment, cf.simulate(example.model, [0.11, 0.18], experiment).output(example.sample_times))
    fit = cf.estimate(example.model, example.parameters, run, method="multiple_shooting")
    assert sum(step.stage == "multiple shooting" for step in fit.history) > 2
    assert_allclose(fit.parameters, [0.11, 0.18], rtol=1e-6)


def test_starts_find_the_best_minimum_and_repeat_for_a_seed():
    t, x, frequency = symbols("t x frequency")
    model = cf.Model(states=[x], parameters=[frequency], dynamics=[frequency * ca.cos(frequency * t)], time=t)
    times = np.linspace(0.1, 6, 60)
    run, options = recording(times, np.sin(7 * times), [0]), {"bounds": (0, 10), "method": "single_shooting"}
    assert cf.estimate(model, [2], run, **options).cost > 1
    steps, fit = [], cf.estimate(model, [2], run, starts=16, seed=3, **options)
    assert fit.parameters == pytest.approx(7)
    assert len(fit.start_costs) == 16 and fit.start_costs[0] > 1 and "of 16 starts" in str(fit)
    with ThreadPoolExecutor(3) as executor:
        again = cf.estimate(model, [2], run, starts=16, seed=3, executor=executor, callback=steps.append, **options)
    assert np.array_equal(again.start_costs, fit.start_costs)
    assert len(steps) == len(fit.history)


@pytest.mark.parametrize("method", ["auto", "multiple_shooting", "newton", "gradient"])
def test_running_out_of_iterations_is_reported(method):
    case = invented.bioreactor()
    fit = cf.estimate(case.model, [1, 1, 1], case.run(), method=method, max_iterations=2)
    assert not fit.converged and "max_iterations" in fit.message
    assert len(fit.history) == 3 and str(fit).startswith("NOT CONVERGED")


@pytest.mark.parametrize("name", ["bioreactor", "motor", "oscillator"])
def test_a_search_that_finds_nothing_better_is_short(name, monkeypatch):
    """The data hold a wave that the model lacks, so no minimum is convincing. Work is counted in integrations."""
    case, integrations, forecast = getattr(invented, name)(), [], Shooting.forecast
    run = case.run()
    wave = 0.3 * run.measurements.std(axis=0) * np.sin(9 * run.times / run.times[-1])[:, None]
    monkeypatch.setattr(Shooting, "forecast", lambda *arguments: integrations.append(1) or forecast(*arguments))
    fit = cf.estimate(case.model, 1.02 * case.truth, cf.Recording(run.experiment, run.measurements + wave))
    assert fit.converged and len(integrations) < 60


@pytest.mark.parametrize("guess", [1.4, 4, 9])
def test_a_false_minimum_that_explains_most_of_the_data_is_left(guess):
    t, frequency, size, slope = symbols("t frequency size slope")
    output = slope * t + size * ca.sin(frequency * t)
    model = cf.Model(states=[], dynamics=[], time=t, parameters=[frequency, size, slope], outputs=[output])
    times = np.linspace(0.05, 20, 400)
    values = 0.3 * times + np.sin(3 * times) + np.random.default_rng(0).normal(0, 0.05, 400)
    assert abs(cf.estimate(model, [guess, 1.2, 0.5], recording(times, values, []))["frequency"]) == pytest.approx(
        3, 1e-3
    )
