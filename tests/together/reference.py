"""The information of sampled experiments from SciPy, finite differences and the dense Gaussian formula."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def outputs(model, parameters, experiment, start):
    """(samples, outputs). `start` is the initial state."""
    c = np.r_[parameters, [experiment.settings[name] for name in model.setting_names]]
    by_name = dict(zip(model.parameter_names + model.setting_names, c, strict=True))
    times, signal = experiment.sample_times, experiment.input

    def input(t):
        return np.zeros(len(model.input_names)) if signal is None else signal(t)

    def rate(t, x, last):
        return model.dynamics(t, x, input(min(t, last)), c).full().ravel()

    edges = np.unique(np.r_[0, times, [dose.time for dose in experiment.doses], getattr(signal, "corners", [])])
    x = np.array(start, dtype=float)
    states = {0.0: x.copy()}
    for first, last in pairwise(edges):
        for dose in (dose for dose in experiment.doses if dose.time == first):
            amount = dose.amount
            amount = amount if isinstance(amount, float) else amount.function([by_name[n] for n in amount.names])
            x[model.state_names.index(dose.state)] += float(amount)
        x = solve_ivp(rate, (first, last), x, "LSODA", args=(np.nextafter(last, 0),), rtol=1e-11, atol=1e-12).y[:, -1]
        states[last] = x.copy()
    return np.array([model.output(t, states[t], input(t), c).full().ravel() for t in times])


def information(moments, parameters, step=1e-4):
    """Slepian and Bangs's, where `moments(parameters)` gives the samples' mean and covariance."""
    parameters, (_, covariance) = np.asarray(parameters, dtype=float), moments(np.asarray(parameters, dtype=float))
    means, spreads = [], []
    for change in step * np.eye(len(parameters)):
        above, below = moments(parameters + change), moments(parameters - change)
        means.append((above[0] - below[0]) / (2 * step))
        spreads.append(np.linalg.solve(covariance, above[1] - below[1]) / (2 * step))
    return means @ np.linalg.solve(covariance, np.transpose(means)) + np.einsum("iab,jba->ij", spreads, spreads) / 2
