"""Pyomo.DoE's reactor, A -> B -> C: the charge of A, eight temperature set points, and many local optima."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from casadi_fim import plots

a, b, temperature, charge, a1, a2, e1, e2 = map(ca.SX.sym, ["A", "B", "T", "charge", "A1", "A2", "E1", "E2"])
k1 = a1 * ca.exp(-1000 * e1 / (8.314 * temperature))
k2 = a2 * ca.exp(-1000 * e2 / (8.314 * temperature))
model = cf.Model(
    states=[a, b],
    inputs=[temperature],
    parameters=[a1, a2, e1, e2],
    settings=[charge],  # The initial concentration is a setting, because an output needs it too.
    dynamics=[-k1 * a, k1 * a - k2 * b],
    outputs={"A": a, "B": b, "C": charge - a - b},
    noise_covariance=0.01**2,
)
eighths = np.arange(9) / 8
start = cf.Experiment(
    initial_state=[charge, 0],
    settings={"charge": cf.Free(3, 1, 5)},
    duration=1,
    input=cf.Signal([0, 1 / 8], [500, 300], "hold"),
    sample_times=eighths,
)

best = cf.design(
    model,
    [84.79, 371.72, 7.78, 15.05],
    start,
    criterion="D",
    scale="relative",
    input_bounds=(300, 700),
    hold=eighths,
    starts=32,
)
print(best)
print(f"log10 det {np.log10(best.information.eigenvalues).sum():.5f}")
plots.trajectories(best).savefig("reactor.png")
