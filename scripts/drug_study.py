"""A drug taken by mouth, with saturable elimination: choose two groups' doses and sample times, then fit the study.

In hours, milligrams and litres. The subjects are taken to be alike, and a simulation stands in for them.
"""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

gut, blood, ka, v_max, k_m, volume = map(ca.SX.sym, ["gut", "blood", "ka", "v_max", "k_m", "volume"])
level = blood / volume
floor, share = 0.05, 0.05  # The assay's error: mg/l, and of the level.
model = cf.Model(
    states=[gut, blood],
    parameters=[ka, v_max, k_m, volume],
    dynamics={"gut": -ka * gut, "blood": ka * gut - v_max * level / (k_m + level)},
    outputs={"level": level},
    noise=cf.Noise(floor, proportional=share),
)
guess = {"ka": 1.0, "v_max": 20.0, "k_m": 4.0, "volume": 40.0}
truth = [1.2, 17.0, 3.2, 36.0]

# Both groups start from the same plan. The level must also stay safe if the drug is taken up sooner and lasts longer.
group = cf.Experiment(
    initial_state={"gut": 0, "blood": 0},
    duration=48,
    doses=[cf.Dose(0, "gut", cf.Free(200, 25, 800))],
    sample_times=cf.Free([1, 4, 12, 24], 0.25, 48, spacing=0.5),
)
highest_level = 15
best = cf.design(
    model,
    guess,
    [group, group],
    criterion="D",
    scale="relative",
    scenarios=[guess, {"ka": 1.5, "v_max": 15.0, "k_m": 4.0, "volume": 32.0}],
    constraints=[level <= highest_level],
)
print(best, end="\n\n")

generator, runs = np.random.default_rng(0), []
for experiment in best.experiments:
    levels = cf.simulate(model, truth, experiment).output(experiment.sample_times)
    runs.append(cf.Recording(experiment, generator.normal(levels, np.hypot(floor, share * levels))))
fit = cf.estimate(model, guess, runs, bounds=(0, None))
print(fit)
print("The truth:", truth)
plots.trajectories(best).savefig("drug_study_design.png")
plots.fit(fit).savefig("drug_study_fit.png")
