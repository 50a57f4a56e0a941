"""Plain optimal control: swing a pendulum upright with a motor too weak to lift it."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

angle, rate, torque = (ca.SX.sym(name) for name in ["angle", "rate", "torque"])
model = cf.Model(states=[angle, rate], inputs=[torque], dynamics=[rate, torque - 9.81 * ca.sin(angle) - 0.1 * rate])

best = cf.optimize(
    model,
    [],
    cf.Experiment(initial_state=[0, 0], duration=5),
    running_cost=torque**2 / 2,
    input_bounds=(-3, 3),
    final_constraints=[angle == np.pi, rate == 0],
)
print(best)
print("Feedback gain near the top:", best.gain(4.5))
plots.trajectories(best).savefig("swing_up.png")
