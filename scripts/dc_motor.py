"""A DC motor with smooth Coulomb friction, in SI units: design a voltage, simulate a run, and fit six parameters."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

current, speed, voltage = (ca.SX.sym(name) for name in ["current", "speed", "voltage"])
parameters = [ca.SX.sym(name) for name in ["resistance", "inductance", "constant", "inertia", "viscous", "coulomb"]]
resistance, inductance, constant, inertia, viscous, coulomb = parameters
model = cf.Model(
    states=[current, speed],
    inputs=[voltage],
    parameters=parameters,
    dynamics=[
        (voltage - resistance * current - constant * speed) / inductance,
        (constant * current - viscous * speed - coulomb * ca.tanh(speed / 2)) / inertia,
    ],
    noise_covariance=[0.02**2, 1.0**2],
)
guess = [1.0, 1e-3, 0.1, 1e-4, 1e-4, 0.01]
truth = [2.1, 3.2e-3, 0.052, 4.5e-5, 2.4e-5, 0.004]
times = np.arange(1, 501) / 1000
start = cf.Experiment(initial_state=[0, 0], duration=0.5, input=1.0, sample_times=times)

best = cf.design(model, guess, start, scale="relative", input_bounds=(-12, 12), constraints=[ca.fabs(current) <= 4])
print(best, end="\n\n")

noise = np.random.default_rng(0).multivariate_normal([0, 0], model.noise_covariance, len(times))
run = cf.Recording(best.experiment, cf.simulate(model, truth, best.experiment).output(times) + noise)
fit = cf.estimate(model, guess, run)
print(fit)
print("The truth:", truth)
plots.trajectories(best).savefig("dc_motor_design.png")
plots.fit(fit).savefig("dc_motor_fit.png")
