"""Sample times, starts, settings, doses and durations, against closed forms and published designs."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import casadi_fim as cf
from tests.systems import gain_only, reactor, symbols

a, e, s, gut, level = symbols("a e s gut level")
# Atkinson, Chaloner, Herzberg and Juritz, Biometrics 49, 1993.
COMPARTMENT = cf.Model(
    states=[gut, level], parameters=[a, e, s], dynamics=[-a * gut, a * gut - e * level], outputs=[level]
)
THEOPHYLLINE = [4.298, 0.05884, 21.8]
AREA = s / e - s / a


def compartment(times, spacing=None, **options):
    start = cf.Experiment(
        initial_state=[s * (a - e) / a, 0], duration=48, sample_times=cf.Free(times, 0, 48, spacing=spacing)
    )
    best = cf.design(COMPARTMENT, THEOPHYLLINE, start, **options)
    assert best.converged
    assert np.diff(best.experiment.sample_times).min(initial=np.inf) >= (spacing or 0) * (1 - 1e-12)
    return best


def compartment_information(times):
    rate, loss, size = THEOPHYLLINE
    quick, slow = np.exp(-rate * times), np.exp(-loss * times)
    rows = np.c_[size * times * quick, -size * times * slow, slow - quick]
    return rows.T @ rows


def log_det(best):
    return np.linalg.slogdet(best.information.matrix)[1]


def test_atkinsons_three_times():
    best = compartment([1, 4, 12], criterion="D")
    np.testing.assert_allclose(best.experiment.sample_times, [0.228772, 1.388586, 18.416839], rtol=3e-3)
    np.testing.assert_allclose(
        best.information.matrix, compartment_information(best.experiment.sample_times), rtol=1e-7
    )
    assert log_det(best) == pytest.approx(10.684529, abs=2e-5)


@pytest.mark.parametrize(("spacing", "best_known"), [(None, 12.763971), (0.5, 12.455191)])
@pytest.mark.parametrize("seed", range(4))
def test_six_times_reach_the_best_optimum_from_any_start(spacing, best_known, seed):
    times = np.sort(np.random.default_rng(seed).uniform(0, 48, 6))
    assert log_det(compartment(times, spacing, criterion="D")) >= best_known - 1e-4


def test_times_for_the_area_under_the_curve():
    best = compartment([1, 4, 12, 24], 1, interest={"area": AREA})
    assert best.cost <= 713.722 * (1 + 1e-4)
    assert best.prediction_errors["area"] ** 2 == pytest.approx(best.cost, rel=1e-6)
    assert best.predictions[0].value == pytest.approx(365.4241) and "area" in repr(best)


def test_two_times_give_the_area_though_not_the_parameters():
    """With shares w and 1 - w the least variance is 2193.88, and two equal shares cannot beat that."""
    best = compartment([1, 12], interest=AREA)
    gradient, information = best.predictions[0].gradient, compartment_information(best.experiment.sample_times)
    assert best.information.rank == 2 and np.isinf(best.standard_errors).any()
    assert best.cost == pytest.approx(gradient @ np.linalg.pinv(information, 1e-12) @ gradient, rel=1e-3)
    assert 2193.88 / 2 <= best.cost <= 2193.88 * (0.0135**2 + 0.9865**2) * 1.001


@pytest.mark.parametrize(
    ("times", "spacing", "first", "expected"), [([5], None, 2, 4 / np.e**2), ([4, 6], 1, 1.627378, 1.019126)]
)
def test_samples_of_a_decay(times, spacing, first, expected):
    x, k = symbols("x k")
    start = cf.Experiment(initial_state=[1], duration=10, sample_times=cf.Free(times, 0, 10, spacing=spacing))
    best = cf.design(cf.Model(states=[x], parameters=[k], dynamics=[-k * x]), [0.5], start)
    assert 1 / best.cost == pytest.approx(expected, rel=1e-5)
    assert best.experiment.sample_times[0] == pytest.approx(first, rel=3e-3)


def test_a_logistic_curve_is_best_started_to_be_half_way_at_its_sample():
    x, r = symbols("x r")
    start = cf.Experiment(initial_state=[cf.Free(0.5, 0.001, 0.9)], duration=3, sample_times=[3])
    best = cf.design(cf.Model(states=[x], parameters=[r], dynamics=[r * x * (1 - x)]), [1], start)
    assert 1 / best.cost == pytest.approx(9 / 16, rel=1e-5)
    assert best.experiment.initial_state[0] == pytest.approx(1 / (1 + np.e**3), rel=3e-3)


def test_the_reactor_starts_as_full_as_it_may():
    system, (first, second, heat, charge, *p) = reactor(), symbols("A B T charge A1 A2 E1 E2")
    k1, k2 = (p[i] * ca.exp(-1000 * p[i + 2] / (8.314 * heat)) for i in (0, 1))
    model = cf.Model(
        states=[first, second], inputs=[heat], parameters=p, settings=[charge], noise_covariance=1e-4,
        dynamics=[-k1 * first, k1 * first - k2 * second], outputs=[first, second, charge - first - second],
    )  # fmt: skip
    start = cf.Experiment(
        initial_state=[charge, 0], duration=1, input=system.start.input, sample_times=np.arange(9) / 8,
        settings={"charge": cf.Free(3, 1, 5)},
    )  # fmt: skip
    best = cf.design(
        model, system.p, start, criterion="D", scale="relative", input_bounds=(300, 700), hold=np.arange(8) / 8
    )
    assert -4 * np.log10(best.initial_cost) == pytest.approx(17.466149, abs=1e-5)
    assert -4 * np.log10(best.cost) >= 19.291293 - 1e-5
    assert best.experiment.settings == {"charge": 5.0} and "settings: charge = 5\n" in repr(best)


def test_the_least_time_to_stop():
    x, v, u = symbols("x v u")
    model, start = (
        cf.Model(states=[x, v], inputs=[u], dynamics=[v, u]),
        cf.Experiment(initial_state=[1, 0], duration=cf.Free(5, 0, 20)),
    )
    best = cf.optimize(model, [], start, running_cost=1, input_bounds=(-1, 1), final_constraints=[x == 0, v == 0])
    assert (
        best.converged
        and best.cost == pytest.approx(2, rel=1e-4)
        and best.experiment.duration == pytest.approx(best.cost)
    )
    np.testing.assert_allclose(best.experiment.input([0.5, 1.5])[:, 0], [-1, 1], atol=1e-3)
    np.testing.assert_allclose(cf.simulate(model, [], best.experiment).state(best.experiment.duration), 0, atol=1e-5)


@pytest.mark.parametrize("duration", [2, 20])
def test_the_shortest_experiment_that_reaches_a_precision(duration):
    x, u, p = symbols("x u p")
    model = cf.Model(states=[x], inputs=[u], parameters=[p], dynamics=[p * u], noise_covariance=0.01)
    start = cf.Experiment(initial_state=[0], duration=cf.Free(duration, 0.1, 50), input=0.1)
    best = cf.design(model, [1], start, target=0.02**2, integral_constraints=[u**2 <= 1])
    assert best.converged and best.experiment.duration == pytest.approx(2.5 * np.pi, rel=1e-4)
    assert cf.information(model, [1], best.experiment).standard_errors[0] == pytest.approx(0.02, rel=1e-5)
    assert best.constraints[-1].active


def test_the_cheapest_experiment_that_reaches_a_precision():
    system = gain_only()
    best = cf.design(system.model, [1], system.start, target=0.01, running_cost=system.u**2)
    assert best.converged and best.cost == pytest.approx(100 * np.pi**2 / 4, rel=1e-4)


def test_a_target_out_of_reach_is_named():
    system = gain_only()
    with pytest.raises(cf.FimError, match=r"E criterion <= 0.01 .* cannot be met.* 3"):
        cf.design(system.model, [1], system.start, target=0.01, running_cost=system.u**2, input_bounds=(-1, 1))


def isothermal(count):
    amount, k, energy, heat = symbols("amount k energy heat")
    rate = -k * ca.exp(-energy * (1 / heat - 1 / 400)) * amount
    model = cf.Model(states=[amount], parameters=[k, energy], settings=[heat], dynamics=[rate], noise_covariance=1e-4)
    start = cf.Experiment(
        initial_state=[1], duration=5, settings={"heat": cf.Free(400, 380, 420)}, sample_times=cf.Free([1], 0.05, 5)
    )
    return cf.design(model, [1, 8000], [start] * count, criterion="D", scale="relative")


def test_two_runs_from_identical_starts_learn_what_neither_can_alone():
    best = isothermal(2)
    runs = sorted((run.settings["heat"], run.sample_times[0]) for run in best.experiments)
    assert best.converged and best.initial_cost == np.inf
    assert log_det(best) == pytest.approx(15.811981, abs=2e-5)
    np.testing.assert_allclose(runs, [(380, 2.865181), (420, 0.385821)], rtol=3e-3)
    assert "Experiment 2" in repr(best)
    with pytest.raises(cf.FimError, match=r"experiments\[0\]"):
        best.experiment  # noqa: B018


def test_six_runs_share_out_evenly():
    assert log_det(isothermal(6)) == pytest.approx(15.811981 + 2 * np.log(3), abs=1e-4)


def test_an_input_for_the_steady_gain():
    x, u, loss, gain = symbols("x u loss gain")
    model = cf.Model(
        states=[x], inputs=[u], parameters=[loss, gain], dynamics=[gain * u - loss * x], noise_covariance=0.01
    )
    start = cf.Experiment(initial_state=[0], duration=3, input=0.5, sample_times=np.arange(1, 11) * 0.3)
    best = cf.design(model, [1, 2], start, interest=gain / loss, input_bounds=(-1, 1), hold=np.arange(10) * 0.3)
    assert best.converged and best.cost <= 0.00467133 * (1 + 1e-4)
    assert "u: 1 from 0, -1 from 2.4" in repr(best)


def test_a_dose_is_as_large_as_a_limit_on_the_level_allows():
    x, k, volume = symbols("x k volume")
    model = cf.Model(states=[x], parameters=[k, volume], dynamics=[-k * x], outputs=[x / volume])
    doses = [cf.Dose(0, "x", 4), cf.Dose(2, "x", cf.Free(1, 0, 100))]
    start = cf.Experiment(initial_state=[0], duration=6, doses=doses, sample_times=cf.Free([1, 5]))
    best = cf.design(model, [0.5, 2], start, criterion="D", constraints=[x / volume <= 5])
    assert best.converged and best.experiment.doses[1].amount == pytest.approx(10 - 4 / np.e, rel=1e-4)
    np.testing.assert_allclose(
        best.information.matrix, cf.information(model, [0.5, 2], best.experiment).matrix, rtol=1e-7
    )


def test_a_steady_start_is_chosen_through_its_setting():
    """Settled at b feed / a, then left to decay and sampled once."""
    x, a, feed, on = symbols("x a feed on")
    model = cf.Model(states=[x], inputs=[on], parameters=[a], settings=[feed], dynamics=[on * feed - a * x])
    start = cf.Experiment(
        initial_state=cf.Steady([0], input=1), duration=1, settings={"feed": cf.Free(1, 0, 10)}, sample_times=[1]
    )
    best = cf.design(model, [1], start, fixed="on", final_cost=feed**2)
    expected = minimize_scalar(lambda f: (2 * f / np.e) ** -2 + f**2, bounds=(0.1, 5), method="bounded").fun
    assert best.converged and best.cost == pytest.approx(expected, rel=1e-6)


def test_a_fixed_input_is_kept_as_it_is():
    x, u, w, p = symbols("x u w p")
    model = cf.Model(states=[x], inputs=[w, u], parameters=[p], dynamics=[p * u + w])
    start, times = (
        cf.Experiment(initial_state=[0], duration=1, input=lambda t: [np.sin(9 * t), 1]),
        np.linspace(0, 1, 77),
    )
    best = cf.design(model, [1], start, running_cost=u**2 / 2 + w**2, fixed=["w"])
    np.testing.assert_allclose(best.experiment.input(times)[:, 0], np.sin(9 * times), atol=1e-9)
    assert best.cost == pytest.approx(np.pi / np.sqrt(2) + 0.5 - np.sin(18) / 36, rel=1e-5)
    assert not best.gain(0.5)[0].any()
