"""Fit a bioreactor to two batches with six samples each, and compare standard errors with profile likelihoods."""

import casadi as ca
import numpy as np

import casadi_fim as cf

cells, sugar, growth, affinity, gain = (ca.SX.sym(name) for name in ("cells", "sugar", "growth", "affinity", "yield"))
uptake = growth * sugar / (affinity + sugar) * cells
model = cf.Model(states=[cells, sugar], parameters=[growth, affinity, gain], dynamics=[uptake, -uptake / gain])

generator, times, batches = np.random.default_rng(0), np.linspace(2, 17, 6), []
for initial_sugar in (10, 20):
    experiment = cf.Experiment(initial_state=[0.1, initial_sugar], duration=17, sample_times=times)
    clean = cf.simulate(model, [0.4, 2, 0.5], experiment).output(times)
    batches.append(cf.Recording(experiment, clean + generator.normal(0, [0.2, 0.6], clean.shape)))

fit = cf.estimate(model, [1, 1, 1], batches, bounds=(0, None), noise="per_output")
profiles = fit.profile()
print(fit, *profiles.values(), sep="\n")
cf.plots.fit(fit).savefig("sparse_samples.png")
cf.plots.profiles(profiles).savefig("sparse_samples_profiles.png")
