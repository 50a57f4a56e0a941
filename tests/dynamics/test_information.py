import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from casadi_fim import Experiment, FimError, Model, Signal, information
from tests.dynamics.models import FORCED_PARAMETERS, forced_oscillator, forcing, robertson, scalar_model
from tests.replay import replay

DECAY = scalar_model(lambda x, k: -k * x)
FROM_ONE = Experiment(initial_state=[1], duration=3)


def test_decay_with_no_input_in_closed_form(engine):
    # Gamma = -t exp(-k t).
    assert information(DECAY, [0.5], FROM_ONE).matrix.item() == pytest.approx(2 - 17 * np.exp(-3), rel=1e-7)
    times = np.array([0, 1, 1, 3])
    sampled = information(DECAY, {"k": 0.5}, FROM_ONE.with_sample_times(times))
    assert sampled.matrix.item() == pytest.approx(np.sum(times**2 * np.exp(-times)), rel=1e-7)


@pytest.mark.parametrize("sample_times", [None, [0, 0.5, 0.5, 2.2, 4]])
def test_every_feature_at_once_agrees_with_scipy(engine, sample_times):
    model, experiment = forced_oscillator(sample_times=sample_times)
    expected = replay(model, FORCED_PARAMETERS, experiment, input=forcing, time_weight=lambda t: 1 + t).information
    result = information(model, FORCED_PARAMETERS, experiment, time_weight=lambda t: 1 + t)
    assert_allclose(result.matrix, expected, rtol=1e-7)
    assert_allclose(result.eigenvalues, np.linalg.eigvalsh(expected), rtol=1e-6)
    assert_allclose(result.covariance, np.linalg.inv(expected), rtol=1e-6)
    assert result.rank == 3


@pytest.mark.parametrize(("kind", "vectors"), [(ca.SX, True), (ca.MX, False), (ca.MX, True)])
def test_any_kind_of_symbol_gives_the_same_matrix(kind, vectors):
    (model, experiment), (plain, plain_experiment) = forced_oscillator(kind, vectors), forced_oscillator()
    assert model.parameter_names == ("p_0", "p_1", "p_2")
    expected = information(plain, FORCED_PARAMETERS, plain_experiment).matrix
    assert_allclose(information(model, FORCED_PARAMETERS, experiment).matrix, expected, rtol=1e-7)


def test_mx_with_a_linear_solve_and_a_table(engine):
    x, k = ca.MX.sym("x", 2), ca.MX.sym("k")
    grid = np.linspace(-1, 2, 8)
    square = ca.interpolant("square", "bspline", [grid], grid**2)
    model = Model(states=x, parameters=k, dynamics=ca.solve(ca.blockcat([[1 + k, 1], [1, 3]]), -square(x.T).T, "qr"))
    plain = Model(states=x, parameters=k, dynamics=-ca.blockcat([[3, -1], [-1, 1 + k]]) @ x**2 / (2 + 3 * k))
    start = Experiment(initial_state=[1, 0.8], duration=1)
    assert_allclose(information(model, [0.5], start).matrix, replay(plain, [0.5], start).information, rtol=1e-7)


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
@pytest.mark.parametrize("sample_times", [None, np.arange(9) / 2])
def test_sampled_inputs_agree_with_scipy(engine, interpolation, sample_times):
    model, experiment = forced_oscillator(sample_times=sample_times)
    signal = Signal(np.arange(1, 8) / 2, np.random.default_rng(0).normal(size=(7, 2)), interpolation)
    experiment = experiment.with_input(signal)
    expected = replay(model, FORCED_PARAMETERS, experiment, restarts=signal.times).information
    assert_allclose(information(model, FORCED_PARAMETERS, experiment).matrix, expected, rtol=1e-6)


def test_the_sum_tends_to_the_sample_rate_times_the_integral():
    midpoints = FROM_ONE.with_sample_times((np.arange(3000) + 0.5) / 1000)
    assert_allclose(information(DECAY, [2], midpoints).matrix, 1000 * information(DECAY, [2], FROM_ONE).matrix, 1e-6)


@pytest.mark.parametrize(("duration", "sample_times"), [(40, None), (4e5, np.geomspace(1e-4, 4e5, 12))])
def test_robertsons_stiff_kinetics_agree_with_scipy(engine, duration, sample_times):
    model, k = robertson()
    experiment = Experiment(initial_state=[1, 0, 0], duration=duration, sample_times=sample_times)
    expected = replay(model, k, experiment, method="LSODA", atol=1e-22).information
    assert_allclose(information(model, k, experiment, "relative").matrix, expected * np.outer(k, k), rtol=1e-5)


@pytest.mark.parametrize(("second", "metre", "unit"), [(1e-9, 1e-8, 1e12), (1e7, 1e9, 1e-12), (1, 1e-15, 1)])
def test_relative_information_does_not_depend_on_units(engine, second, metre, unit):
    x, v, u, k, c = (ca.SX.sym(name) for name in "xvukc")

    def in_units(second, metre, unit):
        dynamics = [v, u - k / unit * x - c * v]
        model = Model(
            states=[x, v], inputs=u, parameters=[k, c], dynamics=dynamics, outputs=x, noise_covariance=metre**2
        )
        experiment = Experiment(
            initial_state=[0, 0], duration=6 * second, input=lambda t: np.sin(t / second) * metre / second**2
        )
        return information(model, [4 * unit / second**2, 0.3 / second], experiment, "relative").matrix / second

    assert_allclose(in_units(second, metre, unit), in_units(1, 1, 1), rtol=1e-6)


def test_a_scale_multiplies_rows_and_columns():
    model, experiment = forced_oscillator()
    plain, sizes = information(model, FORCED_PARAMETERS, experiment), np.array([1e-6, 1, 1e6])
    scaled = information(model, FORCED_PARAMETERS, experiment, scale=sizes)
    assert_allclose(scaled.matrix, plain.matrix * np.outer(sizes, sizes))
    assert_allclose(scaled.standard_errors * sizes, plain.standard_errors)
    assert np.prod(scaled.eigenvalues) == pytest.approx(np.linalg.det(plain.matrix))


@pytest.mark.parametrize("sample_times", [None, [0.5, 1, 2, 3]])
def test_what_cannot_be_identified_is_named_and_has_no_error_bar(engine, sample_times):
    x, a, b, gain, idle = (ca.SX.sym(name) for name in ("x", "a", "b", "gain", "idle"))
    model = Model(states=x, parameters=[a, b, gain, idle], dynamics=-a * b * x, outputs=gain * x)
    result = information(model, [1e6, 1e-6, 2, 1], FROM_ONE.with_sample_times(sample_times))
    assert result.rank == 2
    assert np.isinf(result.standard_errors).tolist() == [True, True, False, True]
    assert "changing a by +1% and b by -1% together" in str(result)
    assert "idle has no effect" in str(result)


@pytest.mark.parametrize("sample_times", [None, [0.5, 1, 2, 3]])
@pytest.mark.parametrize("unknowns", [("mass", "length"), ("mass",)])
def test_a_parameter_that_cancels_only_to_rounding_has_no_effect(engine, sample_times, unknowns):
    angle, rate = ca.SX.sym("angle"), ca.SX.sym("rate")
    values = {"mass": 0.37, "length": 0.9}
    symbols = {name: ca.SX.sym(name) for name in unknowns}
    mass, length = (values | symbols).values()
    swing = -(mass * 9.81 * length * ca.sin(angle)) / (mass * length**2)
    model = Model(states=[angle, rate], parameters=list(symbols.values()), dynamics=[rate, swing])
    experiment = Experiment(initial_state=[1, 0], duration=3, sample_times=sample_times)
    result = information(model, [values[name] for name in unknowns], experiment)
    assert result.unidentifiable == ("mass has no effect on the outputs",)


def test_a_parameter_near_zero_still_counts():
    x, k, drift = ca.SX.sym("x"), ca.SX.sym("k"), ca.SX.sym("drift")
    model = Model(states=x, parameters=[k, drift], dynamics=drift - k * x)
    for value in (0, 1e-20):
        expected = replay(model, [1, value], FROM_ONE).information
        assert_allclose(information(model, [1, value], FROM_ONE).covariance, np.linalg.inv(expected), rtol=1e-6)


def test_no_motion_gives_no_information(engine):
    result = information(DECAY, [1], Experiment(initial_state=[0], duration=1))
    assert (result.rank, result.eigenvalues[0], result.covariance.item()) == (0, 0, np.inf)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ([1], {"scale": "absolute"}, '"relative" or a size'),
        ([0], {"scale": "relative"}, "scale of k would be 0"),
        ([1], {"scale": [-1]}, "positive size"),
        ([1], {"scale": [1, 1]}, "scale must have 1 values"),
        ([1], {"time_weight": np.cos}, "never negative"),
        ([1], {"time_weight": 0}, "not always zero"),
        ([1], {"time_weight": [1, 1]}, "one number"),
    ],
)
def test_a_bad_option_is_named(parameters, options, message):
    with pytest.raises(FimError, match=message):
        information(DECAY, parameters, FROM_ONE, **options)


@pytest.mark.parametrize("sample_times", [None, [3]])
def test_information_that_overflows_is_an_error(engine, sample_times):
    with pytest.raises(FimError, match=r"blows up|overflows"):
        information(DECAY, [-150], FROM_ONE.with_sample_times(sample_times))


def test_a_model_without_parameters_has_no_information():
    x = ca.SX.sym("x")
    with pytest.raises(FimError, match="no parameters"):
        information(Model(states=x, dynamics=-x), [], FROM_ONE)


def test_the_integral_resolves_outputs_that_are_sharper_than_the_motion():
    x, u, t, p = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("t"), ca.SX.sym("p", 5)
    features = [
        ca.tanh((x - 3.3) / 0.01),
        ca.exp(-(((t - 7.1) / 1e-3) ** 2)),
        (x > 5.001) * (x < 5.002),
        u,
        1 / ca.sqrt(1e-6 + x),
    ]
    model = Model(states=x, inputs=u, time=t, parameters=p, dynamics=1, outputs=p * ca.vertcat(*features))
    spike = Signal([0, 2, 2.0001, 2.0002, 10], [0, 0, 30, 0, 0])
    found = information(model, np.ones(5), Experiment(initial_state=[0], duration=10, input=spike))
    assert np.diag(found.matrix) == pytest.approx(
        [9.98, 1e-3 * np.sqrt(np.pi / 2), 1e-3, 0.06, np.log(1e7 + 1)], rel=1e-6
    )


def test_an_integral_that_is_infinite_says_where():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    model = Model(states=x, parameters=p, dynamics=1, outputs=p / (x - 0.7))
    with pytest.raises(FimError, match=r"t = 0\.7"):
        information(model, [1], Experiment(initial_state=[0], duration=2))
