"""A hanging two-link arm with two torques and eight unknown base parameters, designed from rest. SI units."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

angles = ca.vertcat(ca.SX.sym("shoulder"), ca.SX.sym("elbow"))
rates = ca.vertcat(ca.SX.sym("shoulder_rate"), ca.SX.sym("elbow_rate"))
torques = ca.vertcat(ca.SX.sym("shoulder_torque"), ca.SX.sym("elbow_torque"))
names = ["inertia1", "inertia2", "coupling", "weight1", "weight2", "viscous1", "viscous2", "coulomb"]
parameters = [ca.SX.sym(name) for name in names]
inertia1, inertia2, coupling, weight1, weight2, viscous1, viscous2, coulomb = parameters

along, across = coupling * ca.cos(angles[1]), coupling * ca.sin(angles[1])
mass = ca.blockcat([[inertia1 + 2 * along, inertia2 + along], [inertia2 + along, inertia2]])
coriolis = across * ca.vertcat(-rates[1] * (2 * rates[0] + rates[1]), rates[0] ** 2)
gravity = ca.vertcat(weight1 * ca.sin(angles[0]), 0) + weight2 * ca.sin(angles[0] + angles[1])
friction = ca.vertcat(viscous1, viscous2) * rates + coulomb * ca.tanh(rates / 0.2)
model = cf.Model(
    states=[angles, rates],
    inputs=torques,
    parameters=parameters,
    dynamics=[rates, ca.solve(mass, torques - coriolis - gravity - friction)],
    outputs=angles,
    noise_covariance=0.005**2,
)
guess = [1.0, 0.2, 0.2, 15, 4, 0.5, 0.5, 0.1]
truth = [1.3, 0.25, 0.17, 18, 4.6, 0.8, 0.3, 0.15]
times = np.arange(1, 251) / 50
start = cf.Experiment(initial_state=[0, 0, 0, 0], duration=5, sample_times=times)

best = cf.design(
    model,
    guess,
    start,
    scale="relative",
    input_bounds=([-6, -2], [6, 2]),
    constraints=[ca.fabs(angles) <= 1.2],
    final_constraints=[rates == 0],
)
print(best, end="\n\n")

noise = np.random.default_rng(0).normal(0, 0.005, (len(times), 2))
run = cf.Recording(best.experiment, cf.simulate(model, truth, best.experiment).output(times) + noise)
fit = cf.estimate(model, guess, run)
print(fit)
print("The truth:", truth)
plots.trajectories(best).savefig("two_link_arm_design.png")
plots.fit(fit).savefig("two_link_arm_fit.png")
