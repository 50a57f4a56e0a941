"""Small states that outputs or growth magnify, and powers of states that run out."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import gammaln

import casadi_fim as cf
from tests.systems import symbols

x, y, z, k, n, ka, half, t, u = symbols("x y z k n ka half t u")
ABSORBED = {"states": [x, y], "parameters": [ka, k], "dynamics": [-ka * x, ka * x - k * y]}
LEVEL = ka / (ka - k) * (ca.exp(-k * t) - ca.exp(-ka * t))
MAGNIFYING = {
    "log noise": (y, cf.Noise(0.1, log=True), 1),
    "a logarithm": (ca.log(y), 0.1, 1),
    "proportional noise": (y, cf.Noise(proportional=0.1), 1.02),  # The variance tells 2 * 0.1^2 as much again.
    "a tiny floor to the noise": (y, cf.Noise(1e-60, proportional=0.1), 1.02),
}


def gram(expression, parameters, values, times, noise=0.1):
    slopes = ca.Function("f", [t, ca.vertcat(*parameters)], [ca.gradient(expression, ca.vertcat(*parameters))])
    rows = slopes(np.atleast_2d(times), values).full().T / noise
    return rows.T @ rows


@pytest.mark.parametrize("name", MAGNIFYING)
def test_a_drug_that_washes_out(name, engine):
    output, noise, factor = MAGNIFYING[name]
    model, times = cf.Model(**ABSORBED, outputs=[output], noise=noise), [1, 6, 200, 400]
    found = cf.information(model, [1, 0.25], cf.Experiment(initial_state=[1, 0], duration=400, sample_times=times))
    assert_allclose(found.matrix, factor * gram(ca.log(LEVEL), [ka, k], [1, 0.25], times), rtol=1e-5)


def test_a_logarithm_that_is_read_throughout(engine):
    model = cf.Model(states=[x], parameters=[k], dynamics=[-k * x], outputs=[ca.log(x)], noise=1)
    run = cf.Experiment(initial_state=[1], duration=100)
    assert cf.information(model, [1], run).matrix[0, 0] == pytest.approx(100**3 / 3, rel=1e-6)
    assert_allclose(cf.simulate(model, [1], run).output([33.3, 99.1])[:, 0], [-33.3, -99.1], rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_sums_and_ratios_of_random_decays(seed):
    rates = np.sort(np.random.default_rng(seed).uniform(0.2, 2, 3))
    forms = [
        lambda a, b, c: ca.log(b + c),
        lambda a, b, c: ca.log((b + c) / (a + b + c)),
        lambda a, b, c: ca.log10(a * c),
    ]
    form, times = forms[seed % 3], [1, 30, 60, 90]
    model = cf.Model(
        states=[x, y, z], parameters=[k, n, ka], dynamics=[-k * x, -n * y, -ka * z], outputs=[form(x, y, z)], noise=0.1
    )
    found = cf.information(model, rates, cf.Experiment(initial_state=[1, 1, 1], duration=90, sample_times=times))
    expected = gram(form(*(ca.exp(-rate * t) for rate in (k, n, ka))), [k, n, ka], rates, times)
    assert_allclose(found.matrix, expected, rtol=1e-5, atol=1e-7 * expected.max())


def test_an_early_sample_at_the_end_of_a_chain():
    chain = ca.SX.sym("chain", 7)
    rates, times = k * (ca.vertcat(0, chain[:-1]) - chain), [0.02, 3]
    model = cf.Model(states=chain, parameters=[k], dynamics=rates, outputs=[chain[-1]], noise=cf.Noise(0.1, log=True))
    found = cf.information(model, [1], cf.Experiment(initial_state=np.eye(7)[0], duration=9, sample_times=times))
    assert_allclose(found.matrix, gram(6 * ca.log(k * t) - k * t - gammaln(7), [k], [1], times), rtol=1e-5)


def test_a_population_that_regrows_from_a_deep_trough(engine):
    model = cf.Model(states=[x], parameters=[k], time=t, dynamics=[k * (t - 12) * x], noise=0.1)
    run = cf.Experiment(initial_state=[1], duration=24, sample_times=[23.9])
    assert cf.simulate(model, [1], run).state(24.0)[0] == pytest.approx(1, rel=1e-6)
    expected = gram(ca.exp(k * (t**2 / 2 - 12 * t)), [k], [1], [23.9])
    assert_allclose(cf.information(model, [1], run).matrix, expected, rtol=1e-5)


def test_a_second_wave_of_an_epidemic_whose_immunity_wanes():
    def rates(s, e, i, r):
        return [r / 300 - 3 * s * i, 3 * s * i - e, e - i, i - r / 300]

    def in_logarithms(_, state):
        values = [state[0], *np.exp(state[1:3]), state[3]]
        return np.divide(rates(*values), [1, *values[1:3], 1])

    model, times = cf.Model(states=[x, y, z, n], dynamics=rates(x, y, z, n)), np.linspace(0, 320, 33)
    start = [0.98, np.log(0.01), np.log(0.01), 0]
    expected = solve_ivp(in_logarithms, (0, 320), start, "DOP853", times, rtol=1e-12, atol=1e-12).y
    assert expected[2].min() < -25
    assert expected[2, -12:].max() > -12
    found = cf.simulate(model, [], cf.Experiment(initial_state=[0.98, 0.01, 0.01, 0], duration=320)).state(times)
    assert_allclose(np.log(found[:, 2]), expected[2], atol=1e-5)


def test_a_design_through_a_trough_matches_the_same_model_in_logarithms():
    def best(change, output, first):
        model = cf.Model(states=[x, y], parameters=[k, n], dynamics=[change, -0.3 * y], outputs=[output], noise=0.3)
        run = cf.Experiment(initial_state=[first, cf.Free(20, 0, 300)], duration=60, sample_times=[30, 60])
        return cf.design(model, [1, 8], run, criterion="D", scale="relative")

    rate = k - n * y / (y + 1)
    counted, logged = best(rate * x, ca.log(x), 1), best(rate, x, 0)
    assert counted.converged
    assert not counted.needs_feedback
    assert counted.cost == pytest.approx(logged.cost, rel=1e-5)
    assert counted.experiment.initial_state[1] == pytest.approx(logged.experiment.initial_state[1], rel=1e-2)


def test_a_designed_input_under_log_noise_has_the_information_that_it_claims():
    model = cf.Model(states=[x], inputs=[u], parameters=[k, n], dynamics=[n * u - k * x], noise=cf.Noise(0.1, log=True))
    run = cf.Experiment(initial_state=[1], duration=80, input=0.5, sample_times=[1, 2, 40, 80])
    best = cf.design(model, [1, 1], run, criterion="D", input_bounds=(0, 1), hold=[0, 1, 2])
    steps = best.experiment.input(np.array([0.5, 1.5, 2.5]))[:, 0]
    added = [
        steps[i] * (ca.exp(-k * (t - ca.fmin(t, end))) - ca.exp(-k * (t - ca.fmin(t, i))))
        for i, end in enumerate([1, 2, 80])
    ]
    expected = gram(ca.log(ca.exp(-k * t) + n / k * sum(added)), [k, n], [1, 1], [1, 2, 40, 80])
    assert_allclose(best.information.matrix, expected, rtol=1e-5)
    assert best.cost < best.initial_cost / 5


def test_a_fit_of_late_samples_under_log_noise():
    model, times = cf.Model(**ABSORBED, outputs=[y], noise=cf.Noise(0.1, log=True)), np.array([0.5, 2, 100, 200, 300])
    levels = ca.Function("f", [t, ka, k], [LEVEL])(times[None], 1, 0.25).full().T
    run = cf.Experiment(initial_state=[1, 0], duration=300, sample_times=times)
    assert_allclose(cf.estimate(model, [1.4, 0.2], cf.Recording(run, levels)).parameters, [1, 0.25], rtol=1e-6)


def test_a_difference_that_is_lost_in_rounding_gets_a_notice():
    model = cf.Model(states=[x], parameters=[k], dynamics=[k * (1 - x)], outputs=[ca.log(1 - x + 1e-12)], noise=0.1)
    cf.information(model, [1], cf.Experiment(initial_state=[0], duration=8, sample_times=[1, 8]))
    with pytest.warns(cf.FimWarning, match="magnifies a difference"):
        cf.information(model, [1], cf.Experiment(initial_state=[0], duration=22, sample_times=[1, 22]))


@pytest.mark.parametrize("order", [0.3, 0.5, 0.9])
def test_a_reaction_that_runs_out(order, engine):
    check_reaction(order, -k * x**n, 1, x)


@pytest.mark.parametrize("order", [0.3, 0.5, 0.9])
def test_a_conversion_that_completes(order):
    check_reaction(order, k * (1 - x) ** n, 0, 1 - x)


def check_reaction(order, rate, start, output):
    model, times = cf.Model(states=[x], parameters=[k, n], dynamics=[rate], outputs=[output], noise=0.1), [0.4, 1.1]
    run = cf.Experiment(initial_state=[start], duration=30, sample_times=[*times, 20, 30])
    expected = gram((1 - (1 - n) * k * t) ** (1 / (1 - n)), [k, n], [1, order], times)
    assert_allclose(cf.information(model, [1, order], run).matrix, expected, rtol=1e-5)


def test_tanks_whose_levels_meet(engine):
    flow = k * ca.sqrt(x - y)
    motion = cf.simulate(
        cf.Model(states=[x, y], parameters=[k], dynamics=[-flow, flow]),
        [1],
        cf.Experiment(initial_state=[1, 0], duration=5),
    )
    assert_allclose(motion.state([0.5, 5]), [[0.625, 0.375], [0.5, 0.5]], atol=1e-7)


@pytest.mark.parametrize("exponent", [2, 2.5])
@pytest.mark.parametrize("hill", [x**n / (half**n + x**n), 1 / (1 + (half / x) ** n)], ids=["usual", "reciprocal"])
def test_a_hill_term_of_a_drug_that_vanishes(hill, exponent):
    values, times = [1, exponent, 0.1], [1, 2, 4, 100]
    model = cf.Model(states=[x, y], parameters=[k, n, half], dynamics=[-k * x, hill], outputs=[y, hill], noise=0.1)
    run = cf.Experiment(initial_state=[1, 0], duration=100, sample_times=times)
    effect, total = (
        ca.substitute(hill, x, ca.exp(-k * t)),
        ca.log((half**n + 1) / (half**n + ca.exp(-n * k * t))) / (n * k),
    )
    expected = sum(gram(each, [k, n, half], values, times) for each in (effect, total))
    assert_allclose(cf.information(model, values, run).matrix, expected, rtol=1e-5)
    assert_allclose(cf.simulate(model, values, run).output(np.linspace(60, 100, 50))[:, 1], 0, atol=1e-12)


def test_a_base_that_really_turns_negative_is_an_error_unless_its_exponent_is_whole():
    run = cf.Experiment(initial_state=[1, 0], duration=2, sample_times=[2])
    model = cf.Model(states=[x, y], parameters=[n], dynamics=[-1, x**n])
    assert cf.simulate(model, [2], run).state(2.0)[1] == pytest.approx(2 / 3)
    with pytest.raises(cf.FimError, match=r"dynamics give NaN or infinity near t = 1"):
        cf.simulate(model, [2.5], run)
    with pytest.raises(cf.FimError, match="power of a negative"):
        cf.information(model, [2], run)
    shown = cf.Model(states=[x, y], parameters=[n], dynamics=[-1, 0], outputs=[x**n])
    for verb in (lambda: cf.simulate(shown, [2.5], run).output(2.0), lambda: cf.information(shown, [2.5], run)):
        with pytest.raises(cf.FimError, match="outputs give NaN or infinity near t = 2"):
            verb()
