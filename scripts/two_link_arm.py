"""A hanging two-link arm, read from URDF and driven open loop by two torques, with ten unknown parameters. SI units."""

from pathlib import Path

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

arm = cf.read_urdf(Path(__file__).with_suffix(".urdf"), form="forward", noise=0.005, slip_speed=0.2)
model, guess = arm.model, arm.parameters
times = np.arange(1, 151) / 50
start = cf.Experiment(
    initial_state=arm.rest_state, duration=3, input=lambda t: np.sin([4 * t, 7 * t]) / 2, sample_times=times
)


def changed(weight: float, friction: float) -> np.ndarray:
    return guess * np.repeat([weight, friction], [len(arm.groups), 4])


# A lighter or looser arm swings further under the same torques, so the limits must hold for such arms too. A margin
# covers the arms in between.
limits = np.array([1.2, 1.2, 6, 8])  # The file's, on the angles and the speeds.
best = cf.design(
    model,
    guess,
    start,
    criterion="D",
    scenarios=[guess, changed(0.85, 0.6), changed(1.15, 0.6)],
    input_bounds=arm.input_bounds,
    input_rate_bounds=([-40, -15], [40, 15]),  # N m/s: each drive takes about 0.3 s to reverse
    constraints=[ca.fabs(model.states) <= 0.92 * limits],
    tolerance=1e-3,
)
print(best, end="\n\n")

truth = guess * [0.95, 1, 0.92, 0.9, 1, 0.94, 0.8, 0.85, 1.2, 0.7]
motion = cf.simulate(model, truth, best.experiment)
peaks = np.abs(motion.state(np.linspace(0, 3, 601))).max(axis=0)
print("On the true arm, the angles reach {:.2f} and {:.2f} rad, and the speeds {:.1f} and {:.1f} rad/s.".format(*peaks))
assert (peaks <= limits).all(), "The true arm is past the file's limits: widen the scenarios."

noise = np.random.default_rng(0).normal(0, 0.005, (len(times), 2))
fit = cf.estimate(model, guess, cf.Recording(best.experiment, motion.output(times) + noise))
print(fit)
print("The truth:", truth)
plots.trajectories(best).savefig("two_link_arm_design.png")
plots.fit(fit).savefig("two_link_arm_fit.png")
