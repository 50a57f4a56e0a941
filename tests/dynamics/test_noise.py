"""The information under each kind of noise, against published values and the dense Gaussian formula."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import casadi_fim as cf

x, u, a, b, gut, ka, t = (ca.SX.sym(name) for name in ("x", "u", "a", "b", "gut", "ka", "t"))
clearance, volume, size, share, time, push = map(ca.SX.sym, ("clearance", "volume", "size", "share", "time", "push"))
UPPER = np.triu_indices(2)


def warfarin(noise, *extra):
    model = cf.Model(
        states=[gut, x],
        parameters=[clearance, volume, ka, *[size, share][: len(extra)]],
        dynamics=[-ka * gut, ka * gut - clearance / volume * x],
        outputs={"level": x / volume},
        noise={"level": noise},
    )
    experiment = cf.Experiment(initial_state=[70, 0], duration=120, sample_times=[0.5, 1, 2, 6, 24, 36, 72, 120])
    return cf.information(model, [0.15, 8, 1, *extra], experiment)


@pytest.mark.parametrize(
    ("noise", "extra", "log_determinant", "percent"),
    [
        (cf.Noise(proportional=0.1), (), 16.375607, [4.2516, 6.4999, 14.2016]),
        (cf.Noise(0.1, log=True), (), 16.316199, [4.2939, 6.5646, 14.3429]),
        (cf.Noise(0.5, proportional=0.3), (), 8.814139, [16.8896, 20.3638, 44.4039]),
        (cf.Noise(size, proportional=share), (0.5, 0.3), 14.994390, [17.4598, 21.2723, 44.6671, 92.8662, 36.3337]),
    ],
)
def test_noise_that_depends_on_the_output(noise, extra, log_determinant, percent):
    found = warfarin(noise, *extra)
    assert np.linalg.slogdet(found.matrix)[1] == pytest.approx(log_determinant, abs=2e-6)
    assert 100 * found.standard_errors / found.parameters == pytest.approx(percent, abs=1e-4)


def lag(noise, process=0.0, parameters=(a, b)):
    return cf.Model(
        states=[x],
        inputs=[u],
        parameters=parameters,
        dynamics=[b * u - a * x],
        noise=noise,
        process_noise={"x": process},
    )


@pytest.mark.parametrize(
    ("process", "sampled", "smooth"),
    [
        (0.0, [29.457078, -29.720837, 60.680598], [29.490874, -29.642888, 60.295586]),
        (0.1, [26.170126, -26.369143, 53.414042], [26.209203, -26.325680, 53.123221]),
    ],
)
def test_drift_and_process_noise_give_the_mean_part(process, sampled, smooth):
    edges = np.arange(101) / 10
    steps = cf.Signal(edges[:-1], np.sin(edges[:-1] + 0.05), "hold")
    experiment = cf.Experiment(initial_state=[0], duration=10, input=steps, sample_times=edges[1:])
    model = lag(cf.Noise(0.1, drift=0.3, drift_time=5), process)
    assert cf.information(model, [1, 1], experiment).matrix[UPPER] == pytest.approx(sampled, abs=2e-6)
    model = lag(cf.Noise(0.1 * 0.1**0.5, drift=0.3, drift_time=5), process)
    throughout = cf.Experiment(initial_state=[0], duration=10, input=np.sin)
    assert cf.information(model, [1, 1], throughout).matrix[UPPER] == pytest.approx(smooth, abs=2e-6)


def test_a_drift_with_no_white_part():
    noise = cf.Noise(drift=1, drift_time=0.5)
    model = cf.Model(states=[x], inputs=[u], parameters=[b], dynamics=[b * u], noise=noise)
    w = 1.076874
    peak = (0.5 + np.sin(2 * w) / (4 * w)) ** -0.5
    experiment = cf.Experiment(initial_state=[0], duration=1, input=lambda t: peak * np.cos(w * t))
    assert cf.information(model, [1], experiment).matrix[0, 0] == pytest.approx(1.112324, abs=1e-6)
    still = cf.Experiment(initial_state=[3 * b], duration=1)
    assert cf.information(model, [1], still).matrix[0, 0] == pytest.approx(9 + 0.25 * 36)
    repeated = still.with_sample_times([0.2, 0.2, 0.7])
    assert cf.information(model, [1], repeated).matrix[0, 0] == pytest.approx(18 / (1 + np.exp(-1)))
    with pytest.raises(cf.FimError, match="no white part"):
        cf.information(model, [1], cf.Experiment(initial_state=[0], duration=1, doses=[cf.Dose(0.5, "x", b)]))


def gaussian_information(moments, values):
    """Slepian and Bangs' formula, with central differences of `moments`: values -> (mean, covariance)."""
    steps = [[moments(values + sign * step) for sign in (1, -1)] for step in 1e-5 * np.eye(len(values))]
    means, covariances = (np.array([(up[k] - down[k]) / 2e-5 for up, down in steps]) for k in (0, 1))
    inverse = np.linalg.inv(moments(values)[1])
    return means @ inverse @ means.T + np.einsum("iab,jba->ij", inverse @ covariances, inverse @ covariances) / 2


def test_fitted_coloured_noise_on_two_outputs_equals_the_dense_formula():
    model = cf.Model(
        states=[x],
        parameters=[b, size, share, time, push],
        dynamics=[b - x],
        outputs={"first": x, "second": 2 * x},
        noise={"first": cf.Noise(0.1, proportional=share, drift=size, drift_time=time), "second": 0.2},
        process_noise={"x": push},
    )
    times = np.array([0, 0.3, 0.5, 0.5, 1.1, 2, 2.2, 3])
    apart, together = np.abs(times[:, None] - times), times[:, None] + times

    def moments(values):
        b, size, share, time, push = values
        mean = b * (1 - np.exp(-times))
        covariance = np.kron([[1, 2], [2, 4]], push**2 / 2 * (np.exp(-apart) - np.exp(-together)))
        covariance += np.diag(np.r_[0.1**2 + (share * mean) ** 2, np.full(8, 0.2**2)])
        covariance[:8, :8] += size**2 * np.exp(-apart / time)
        return np.r_[mean, 2 * mean], covariance

    values = np.array([1.5, 0.3, 0.2, 0.8, 0.4])
    found = cf.information(model, values, cf.Experiment(initial_state=[0], duration=3, sample_times=times))
    assert found.matrix == pytest.approx(gaussian_information(moments, values), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_random_disturbed_chains_equal_the_dense_formula(seed):
    rng, z, matrix = np.random.default_rng(seed), ca.SX.sym("z", 2), ca.SX.sym("matrix", 2, 2)
    model = cf.Model(
        states=z,
        parameters=[b, push, size],
        settings=ca.vec(matrix),
        dynamics=matrix @ z,
        outputs=[z[0]],
        noise=size,
        process_noise={"z_1": push},
    )
    rates, times = rng.normal(size=(2, 2)) - 2.5 * np.eye(2), np.sort(rng.uniform(0, 2, 6))
    settled = solve_continuous_lyapunov(rates, -np.diag([0.0, 1.0]))
    flows = [expm(rates * moment) for moment in times]
    unit = np.zeros((6, 6))
    for i, j in zip(*np.triu_indices(6), strict=True):
        spread = settled - flows[i] @ settled @ flows[i].T
        unit[i, j] = unit[j, i] = (expm(rates * (times[j] - times[i])) @ spread)[0, 0]

    def moments(values):
        return values[0] * np.array(flows)[:, 0, 1], values[1] ** 2 * unit + values[2] ** 2 * np.eye(6)

    values, settings = (
        rng.uniform([1, 0.5, 0.02], [2, 2, 0.1]),
        dict(zip(model.setting_names, rates.T.flat, strict=True)),
    )
    experiment = cf.Experiment(initial_state=[0, b], duration=2, sample_times=times, settings=settings)
    assert cf.information(model, values, experiment).matrix == pytest.approx(
        gaussian_information(moments, values), rel=1e-5
    )


def test_the_integral_is_the_limit_of_dense_samples_for_a_fitted_drift():
    def matrix(step, times):
        model = lag(cf.Noise(0.3 / step**0.5, drift=size, drift_time=time), push, (a, b, size, time, push))
        experiment = cf.Experiment(initial_state=[0], duration=2, input=1.0, sample_times=times)
        return cf.information(model, [1, 1, 0.5, 0.7, 0.4], experiment).matrix

    assert matrix(1, None) == pytest.approx(matrix(1e-3, np.arange(0.5, 2000) / 1000), rel=2e-3, abs=1e-6)


def test_correlated_sensors_under_process_noise():
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])
    model = cf.Model(
        states=[x], parameters=[b], dynamics=[b], outputs=[x, -x], noise_covariance=covariance, process_noise=0.5
    )
    times = np.array([0.5, 1, 3])
    whole = np.kron([[1, -1], [-1, 1]], 0.25 * np.minimum.outer(times, times)) + np.kron(covariance, np.eye(3))
    slope = np.r_[times, -times]
    found = cf.information(model, [1], cf.Experiment(initial_state=[0], duration=3, sample_times=times))
    assert found.matrix[0, 0] == pytest.approx(slope @ np.linalg.solve(whole, slope), rel=1e-8)


def test_relative_noise_on_an_output_that_starts_from_zero():
    rising = cf.Experiment(initial_state=[0], duration=2, input=1.0)
    for noise, factor in (cf.Noise(0.1, log=True), 100), (cf.Noise(proportional=0.1), 102):
        model = lag(noise)
        assert cf.information(model, [1, 2], rising).matrix["b", "b"] == pytest.approx(factor * 2 / 4, rel=1e-6)
        with pytest.raises(cf.FimError, match=r"log noise|variance is zero"):
            cf.information(model, [1, 2], rising.with_sample_times([0, 1]))
        with pytest.raises(cf.FimError, match="log noise"):
            cf.information(model, [1, 2], cf.Experiment(initial_state=[-1], duration=2, input=1.0))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: cf.Noise(), "zero"),
        (lambda: cf.Noise(-1), "negative"),
        (lambda: cf.Noise(1, drift=1), "drift_time"),
        (lambda: lag({"y": 1}), "y is unknown"),
        (lambda: lag(cf.Noise(size)), "free symbols size"),
        (lambda: cf.Model(states=[x], dynamics=[0], process_noise={"v": 1}), "v is unknown"),
        (lambda: cf.Model(states=[x], dynamics=[0], noise=1, noise_covariance=1), "not both"),
    ],
)
def test_a_bad_description_names_its_cause(build, cause):
    with pytest.raises(cf.FimError, match=cause):
        build()


def test_a_switch_carries_a_disturbance_as_it_does_a_sensitivity():
    """The rate triples at x = 1, near t = 1, and so does whatever had been added to x by then."""
    model = cf.Model(states=[x], parameters=[b], dynamics=[ca.if_else(x < 1, b, 3)], noise=0.1, process_noise=0.2)
    slope, whole = np.array([0.5, 3]), 0.04 * np.array([[0.5, 1.5], [1.5, 10]]) + 0.01 * np.eye(2)
    found = cf.information(model, [1], cf.Experiment(initial_state=[0], duration=2, sample_times=[0.5, 2]))
    assert found.matrix[0, 0] == pytest.approx(slope @ np.linalg.solve(whole, slope), rel=1e-7)
