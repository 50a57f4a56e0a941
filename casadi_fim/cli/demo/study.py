"""The computations behind the paper's tables and figures."""

from dataclasses import dataclass

import numpy as np

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim.numerics.values.arrays import Array

WEIGHED = np.array([0.110, 0.180])  # (m1, c) of the authors' rig.


@dataclass(frozen=True)
class Run:
    """All that is learnt about one input."""

    cost: float
    integral: cf.Information
    sampled: cf.Information
    trials: cf.MonteCarlo
    fit: cf.Fit


@dataclass(frozen=True)
class Study:
    cart: CartPendulum
    best: cf.Design
    runs: dict[str, Run]
    two_masses: cf.Fit


def run_study(trials: int, seed: int) -> Study:
    cart, generator = CartPendulum(), np.random.default_rng(seed)
    model, guess = cart.model, cart.parameters
    best = cf.design(
        model, guess, cart.experiment, running_cost=cart.running_cost, information_weight=cart.information_weight
    )

    def examine(experiment: cf.Experiment, cost: float, integral: cf.Information) -> Run:
        sampled = experiment.with_sample_times(cart.sample_times)
        return Run(
            cost,
            integral,
            cf.information(model, guess, sampled),
            cf.monte_carlo(model, guess, sampled, trials=trials, seed=seed),
            cf.estimate(model, guess, _noisy_run(model, WEIGHED, sampled, generator)),
        )

    runs = {
        "initial": examine(cart.experiment, best.initial_cost, best.initial_information),
        "optimised": examine(best.experiment, best.cost, best.information),
    }
    # Without damping, only the ratio of the two masses shows in the motion.
    undamped = CartPendulum(("m1", "m2"), {"c": 0.0})
    run = _noisy_run(
        undamped.model, undamped.parameters, best.experiment.with_sample_times(cart.sample_times), generator
    )
    return Study(cart, best, runs, cf.estimate(undamped.model, undamped.parameters, run))


def _noisy_run(
    model: cf.Model, truth: Array, experiment: cf.Experiment, generator: np.random.Generator
) -> cf.Recording:
    assert model.noise_covariance is not None
    clean = cf.simulate(model, truth, experiment).output(experiment.sample_times)
    return cf.Recording(experiment, clean + generator.multivariate_normal([0, 0], model.noise_covariance, len(clean)))
