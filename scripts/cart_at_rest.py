"""The cart design on a real rail: limited acceleration and speed, and at rest in the end."""

import casadi_fim as cf
from casadi_fim import plots
from casadi_fim.examples import CartPendulum

cart = CartPendulum()
speed = cart.model.states[3]

best = cf.design(
    cart.model,
    cart.parameters,
    cart.experiment,
    information_weight=cart.information_weight,
    running_cost=cart.running_cost,
    input_bounds=(-0.5, 0.5),
    constraints=[speed <= 0.12, speed >= -0.12],
    final_constraints=[speed == 0],
)
print(best)
cf.write_csv("cart_at_rest.csv", best.trajectory.input, rate=500)
plots.trajectories(best, ["acceleration", "cart_rate", "phi1", "phi2"]).savefig("cart_at_rest.png")
