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
start = cf.Experiment(initial_state=[0, 0], duration=0.5, input=lambda t: np.tanh(100 * t), sample_times=times)

# A limit holds only for the parameters that the design is given, and this guess may be a few times off. A weaker and
# lighter motor spins faster, so it draws more current when reversed. A margin covers the motors in between.
highest_current, slew = 4, 2000  # A, and V/s: the amplifier takes 12 ms to reverse, and it starts from 0 V.
best = cf.design(
    model,
    guess,
    start,
    scale="relative",
    scenarios=[guess, np.multiply(guess, [1, 1, 0.5, 0.3, 0.3, 0.3])],
    input_bounds=(-12, 12),
    input_rate_bounds=(-slew, slew),
    constraints=[ca.fabs(current) <= 0.9 * highest_current, ca.fabs(voltage) <= 0.01 + slew * model.time],
    tolerance=1e-3,
)
print(best, end="\n\n")

motion = cf.simulate(model, truth, best.experiment)
peak = np.abs(motion.state(np.linspace(0, 0.5, 5001))["current"]).max()
print(f"The true motor draws up to {peak:.2f} A, of the {highest_current} A allowed.")

noise = np.random.default_rng(0).multivariate_normal([0, 0], model.noise_covariance, len(times))
run = cf.Recording(best.experiment, motion.output(times) + noise)
fit = cf.estimate(model, guess, run)
print(fit)
print("The truth:", truth)
plots.trajectories(best, ["voltage", "current", "speed"]).savefig("dc_motor_design.png")
plots.fit(fit).savefig("dc_motor_fit.png")
