"""Fit Lorenz's equations to a noisy record far longer than they can be predicted, from a poor guess."""

import casadi as ca
import numpy as np

import casadi_fim as cf

x, y, z, sigma, rho, beta = (ca.SX.sym(name) for name in ("x", "y", "z", "sigma", "rho", "beta"))
model = cf.Model(
    states=[x, y, z],
    parameters=[sigma, rho, beta],
    dynamics=[sigma * (y - x), x * (rho - z) - y, x * y - beta * z],
    outputs=[x, z],
)

times = np.linspace(0, 40, 801)
experiment = cf.Experiment(initial_state=[-8, 7, 27], duration=40, sample_times=times)
clean = cf.simulate(model, [10, 28, 8 / 3], experiment).output(times)
measured = clean + np.random.default_rng(0).normal(0, 0.5, clean.shape)

rough_start = cf.Experiment(initial_state=[measured[0, 0], 0, measured[0, 1]], duration=40, sample_times=times)
fit = cf.estimate(model, [5, 15, 1], cf.Recording(rough_start, measured), fit_initial_state=True)
print(fit)
print("Initial state:", fit.initial_states[0].round(2))
cf.plots.fit(fit).savefig("chaotic_record.png")
