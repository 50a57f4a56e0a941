"""A hanging chain of masses is calmed without touching a wall, after Wirsching, Bock and Diehl (2006)."""

import casadi as ca
import numpy as np

import casadi_fim as cf
from tests.textbook import Textbook

REST_LENGTH, STIFFNESS, GRAVITY = 0.033, 1 / 0.033, 9.81  # The stiffness is per unit of mass.


def chain_of_masses(count: int = 9) -> Textbook:
    """One end is fixed, and the input is the other's velocity. The optimum is that of nine masses: 57 states."""
    places, speeds = ca.SX.sym("place", 3, count), ca.SX.sym("speed", 3, count)
    handle, push = ca.SX.sym("handle", 3), ca.SX.sym("push", 3)
    links = ca.diff(ca.horzcat(ca.SX(3, 1), places, handle), 1, 1)
    tensions = STIFFNESS * links * ca.repmat(1 - REST_LENGTH / ca.sqrt(ca.sum1(links**2)), 3, 1)
    accelerations = ca.vec(ca.diff(tensions, 1, 1) - ca.repmat(ca.DM([0, 0, GRAVITY]), 1, count))
    states = ca.vertcat(ca.vec(places), handle, ca.vec(speeds))
    model = cf.Model(states=states, inputs=push, dynamics=[ca.vec(speeds), push, accelerations])

    held = np.array([6 * REST_LENGTH * (count + 1), 0, 0])
    balance = ca.rootfinder("balance", "newton", {"x": ca.vec(places), "p": handle, "g": accelerations})
    hanging = balance(x0=np.linspace(0, held, count + 2)[1:-1].ravel(), p=held)["x"].full().ravel()
    rest = np.concatenate([hanging, held, np.zeros(3 * count)])
    shaken = cf.simulate(model, [], cf.Experiment(initial_state=rest, duration=1, input=[-1, 1, 1])).state(1.0)
    options = {
        "running_cost": ca.sumsqr(states - rest) + 0.01 * ca.sumsqr(push),
        "input_bounds": (-1, 1),
        "constraints": [places[1, :].T >= -0.05],
    }
    return Textbook(model, cf.Experiment(initial_state=np.asarray(shaken), duration=8), options, 77.44)
