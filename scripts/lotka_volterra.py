"""S. Sager's fishing problem: when to fish, to learn how prey and predators interact."""

import casadi as ca

import casadi_fim as cf
from casadi_fim import plots

prey, predators, fishing, p1, p2 = (ca.SX.sym(name) for name in ["prey", "predators", "fishing", "p1", "p2"])
model = cf.Model(
    states=[prey, predators],
    inputs=[fishing],
    parameters=[p1, p2],
    dynamics=[prey * (1 - p1 * predators - 0.4 * fishing), predators * (p2 * prey - 1 - 0.2 * fishing)],
)
start = cf.Experiment(initial_state=[0.5, 0.7], duration=12, input=0)

for criterion in "EA":
    best = cf.design(model, [1, 1], start, criterion=criterion, input_bounds=(0, 1))
    print(best)
    print(f"Smallest eigenvalue {best.information.eigenvalues[0]:.4f}, ", end="")
    print(f"trace of the inverse {best.information.covariance.trace():.6f}\n")
    plots.trajectories(best).savefig(f"lotka_volterra_{criterion}.png")
