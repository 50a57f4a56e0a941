"""A fed-batch culture with Monod growth, sampled six times; oxygen makes it stiff. In hours, grams and litres."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

states = [ca.SX.sym(name) for name in ["biomass", "substrate", "oxygen", "volume"]]
parameters = [ca.SX.sym(name) for name in ["mu_max", "K_s", "biomass_yield", "decay"]]
biomass, substrate, oxygen, volume = states
mu_max, k_s, biomass_yield, decay = parameters
feed = ca.SX.sym("feed")

growth = mu_max * substrate / (k_s + substrate) * oxygen / (1e-4 + oxygen) * biomass
dilution = feed / volume
model = cf.Model(
    states=states,
    inputs=[feed],
    parameters=parameters,
    dynamics=[
        growth - (decay + dilution) * biomass,
        dilution * (100 - substrate) - growth / biomass_yield,
        800 * (0.008 - oxygen) - 0.8 * growth,
        feed,
    ],
    outputs=[biomass, substrate],
    noise_covariance=[0.1**2, 0.02**2],
)
guess = [0.3, 0.1, 0.5, 0.01]
truth = [0.34, 0.15, 0.45, 0.015]
times = [4, 8, 12, 16, 20, 24]
start = cf.Experiment(initial_state=[0.2, 5, 0.008, 1], duration=24, input=0, sample_times=times)

best = cf.design(
    model,
    guess,
    start,
    scale="relative",
    input_bounds=(0, 0.1),
    hold=np.arange(0, 24, 2),
    final_constraints=[volume <= 1.5],
)
print(best, end="\n\n")

noise = np.random.default_rng(0).multivariate_normal([0, 0], model.noise_covariance, len(times))
run = cf.Recording(best.experiment, cf.simulate(model, truth, best.experiment).output(times) + noise)
fit = cf.estimate(model, guess, run, bounds=(0, None))
print(fit)
print("The truth:", truth)
plots.trajectories(best).savefig("bioreactor_design.png")
plots.fit(fit).savefig("bioreactor_fit.png")
