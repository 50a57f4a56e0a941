"""What must hold for any model, tried on seeded random ones."""

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.replay import replay


def random_problem(seed, time_unit=1.0, parameter_unit=1.0):
    """A stable, mildly nonlinear system. The units change its numbers but not its meaning."""
    generator = np.random.default_rng(seed)
    n, m, q = generator.integers(2, 4), generator.integers(1, 3), generator.integers(1, 4)
    x, u, p = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", q)
    units = np.r_[parameter_unit, np.ones(q - 1)]
    natural, turning = p * units, generator.normal(size=(n, n))
    rate = (turning - turning.T - 0.5 * np.eye(n)) @ x + generator.normal(size=(n, m)) @ u
    for index in range(q):
        rate += natural[index] * generator.normal(size=n) * ca.tanh(ca.dot(generator.normal(size=n), x)) / 3
    outputs = generator.normal(size=(2, n)) @ x + 0.1 * natural[0] * x[0] ** 2
    is_sampled = seed % 2
    noise = 0.01 if is_sampled else 0.01 / time_unit
    model = cf.Model(
        states=x, inputs=u, parameters=p, dynamics=rate * time_unit, outputs=outputs, noise_covariance=noise
    )
    frequencies = generator.uniform(0.5, 2, m)
    start = cf.Experiment(
        initial_state=generator.normal(size=n) / 3,
        duration=4 / time_unit,
        input=lambda t: 0.5 * np.cos(frequencies * t * time_unit),
        sample_times=np.sort(generator.uniform(0, 4, 7)) / time_unit if is_sampled else None,
    )
    options = {"running_cost": 0.05 * ca.sumsqr(u) * time_unit, "scale": "relative", "criterion": "EAD"[seed % 3]}
    if seed % 4 > 1:
        options["input_bounds"] = (-0.6, 0.8)
    return (model, generator.uniform(0.5, 1.5, q) / units, start), options


def replayed_cost(model, parameters, experiment, options):
    run = replay(model, parameters, experiment, running_cost=options["running_cost"])
    variances = 1 / np.linalg.eigvalsh(run.information * np.outer(parameters, parameters))
    criteria = {"E": variances.max(), "A": variances.sum(), "D": np.exp(np.log(variances).mean())}
    return criteria[options["criterion"]] + run.running_cost


@pytest.mark.parametrize("seed", range(8))
def test_a_design_beats_its_start_replays_and_ignores_units(seed):
    (model, parameters, start), options = random_problem(seed)
    best = cf.design(model, parameters, start, **options)
    assert best.converged
    assert best.cost <= replayed_cost(model, parameters, start, options)
    assert best.cost == pytest.approx(replayed_cost(model, parameters, best.experiment, options), rel=1e-6)

    times = np.linspace(0, 4, 400)
    for time_unit, parameter_unit in [(3600.0, 1.0), (1e-3, 1e7)]:
        arguments, rescaled_options = random_problem(seed, time_unit, parameter_unit)
        rescaled = cf.design(*arguments, **rescaled_options)
        difference = rescaled.experiment.input(times / time_unit) - best.experiment.input(times)
        assert rescaled.cost == pytest.approx(best.cost, rel=2e-4)
        assert np.linalg.norm(difference) <= 0.05 * np.linalg.norm(best.experiment.input(times))
