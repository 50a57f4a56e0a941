"""Families of random control problems, and an independent judge: direct collocation with IPOPT.

The first three are convex. In the others the judge starts from our result, so it tells whether that is a local optimum.
"""

import casadi as ca
import numpy as np

import casadi_fim as cf
from tests.systems import symbols
from tests.textbook import posed, replayed

FAMILIES = {}
RIGHT_WITHIN, MET_WITHIN = 1e-3, 2e-4  # Of the cost; and of the largest state.


def family(build):
    FAMILIES[build.__name__] = lambda seed: build(np.random.default_rng(seed))
    return build


@family
def touchdown(draw):
    """Two to four integrators fall onto a floor, with up to twenty times the time that they need."""
    order = draw.integers(2, 5)
    x, u = ca.SX.sym("x", order), ca.SX.sym("u")
    start = np.pad([draw.uniform(0.5, 2), -draw.uniform(0.5, 2)], (0, order - 2))
    options = {"running_cost": draw.uniform(1, 4) * x[0] ** draw.integers(1, 3) + u**2, "constraints": [x[0] >= 0]}
    if draw.random() < 0.5:
        options["final_constraints"] = [x == 0]
    return posed(x, [u], [x[1:], u], start, 5 * 20 ** draw.random(), None, input=draw.choice([0, 0.1]), **options)


@family
def plant(draw):
    """A random stable plant with bounded inputs is brought home within a ball."""
    n, m = draw.integers(2, 6), draw.integers(1, 3)
    x, u, turning, start = ca.SX.sym("x", n), ca.SX.sym("u", m), draw.normal(size=(n, n)), draw.normal(size=n)
    rate = (turning - turning.T - np.diag(draw.uniform(0.05, 1, n))) @ x + draw.normal(size=(n, m)) @ u
    cost, bound = ca.sumsqr(x * draw.uniform(0, 1, n)) + 10 ** draw.uniform(-3, 0) * ca.sumsqr(u), draw.uniform(0.5, 3)
    options = {"input_bounds": (-bound, bound), "constraints": [ca.sumsqr(x) <= start @ start]}
    return posed(x, u, rate, start, draw.uniform(4, 20), None, running_cost=cost, **options)


@family
def battery(draw):
    """It is charged when power is cheap and drained when it is dear: a linear programme."""
    charge, power, t = symbols("charge power t")
    price = 1 + sum(draw.uniform(0.2, 0.6) * ca.cos(draw.uniform(0.2, 1.5) * t + draw.uniform(0, 6)) for _ in range(2))
    limits = {"input_bounds": (-1, 1), "constraints": [charge >= 0, charge <= draw.uniform(1, 4)]}
    rate = power - draw.uniform(0.01, 0.2) * charge
    return posed([charge], [power], [rate], [0.5], 24, None, time=t, running_cost=price * power + 1, **limits)


@family
def least_time(draw):
    """A mass with drag stops at a mark, from a duration that is guessed up to thirty times too short or long."""
    x, v, u = symbols("x v u")
    limits = {"input_bounds": (-draw.uniform(0.5, 2), 1), "final_constraints": [x == 0, v == 0]}
    start, rate = [draw.uniform(-5, 5), draw.uniform(-2, 2)], u - draw.uniform(0, 0.1) * v**3
    if draw.random() < 0.5:
        limits["constraints"] = [ca.fabs(v) <= abs(start[1]) + draw.uniform(0.2, 1)]
    duration = cf.Free(5 * 30 ** draw.uniform(-1, 1), 0.01)
    return posed([x, v], [u], [v, rate], start, duration, None, running_cost=1, **limits)


@family
def swing_up(draw):
    """A pendulum whose motor is too weak to lift it at once."""
    angle, rate, torque = symbols("angle rate torque")
    bound, acceleration = draw.uniform(0.4, 1.2), torque - ca.sin(angle) - draw.uniform(0, 0.1) * rate
    options = {"input_bounds": (-bound, bound), "final_constraints": [angle == np.pi, rate == 0]}
    cost = torque**2 + draw.uniform(0, 0.1) * rate**2
    return posed(
        [angle, rate], [torque], [rate, acceleration], [0, 0], draw.uniform(12, 20), None, running_cost=cost, **options
    )


@family
def vehicle(draw):
    """A unicycle passes discs on its way to a pose."""
    x, y, heading, speed, turn = symbols("x y heading speed turn")
    goal = [draw.uniform(4, 6), draw.uniform(-2, 2), draw.uniform(-1, 1)]
    discs = [(draw.uniform(1.2, 3), draw.uniform(-1, 1), draw.uniform(0.2, 0.7)) for _ in range(draw.integers(1, 3))]
    options = {
        "running_cost": speed**2 + draw.uniform(0.1, 1) * turn**2,
        "constraints": [(x - a) ** 2 + (y - b) ** 2 >= radius**2 for a, b, radius in discs],
        "final_constraints": [ca.vertcat(x, y, heading) == goal],
        "input": [draw.choice([0, 0.3, 1]), 0],
    }
    rates = [speed * ca.cos(heading), speed * ca.sin(heading), turn]
    return posed([x, y, heading], [speed, turn], rates, [0, 0, 0], 5, None, **options)


@family
def fed_batch(draw):
    """The most biomass from a tank that must not overflow, under inhibition: bang, singular, bang."""
    cells, food, volume, feed = symbols("cells food volume feed")
    growth = draw.uniform(0.4, 0.7) * food / (draw.uniform(0.5, 2) + food + food**2 / draw.uniform(10, 30))
    dilution = feed / volume
    rates = [(growth - dilution) * cells, dilution * (20 - food) - 2 * growth * cells, feed]
    options = {"final_cost": -cells * volume, "input_bounds": (0, 1), "constraints": [volume <= draw.uniform(4, 6)]}
    start = [1, draw.uniform(0.1, 8), 2]
    return posed(
        [cells, food, volume], [feed], rates, start, draw.uniform(5, 9), None, input=draw.uniform(0, 1), **options
    )


@family
def oscillator(draw):
    """Van der Pol's, whose rest is unstable, under bounds and a limit on its speed."""
    x, v, u = symbols("x v u")
    rate, bound = draw.uniform(0.3, 1.5) * (1 - x**2) * v - x + u, draw.uniform(1.3, 3)
    options = {"input_bounds": (-bound, bound), "constraints": [v >= -draw.uniform(0.3, 0.8)]}
    cost = x**2 + draw.uniform(0, 1) * v**2 + 10 ** draw.uniform(-2, 0) * u**2
    return posed(
        [x, v], [u], [v, rate], [draw.uniform(0.5, 1.2), 0], draw.uniform(5, 15), None, running_cost=cost, **options
    )


def collocated(problem, best, steps=300):
    """The least cost of a stepwise input near our result, by Radau collocation of order 5; None if IPOPT fails.

    Its steps are even ones and halves of ours, and it keeps the constraints at every node.
    """
    model, options, duration = problem.model, problem.options, best.experiment.duration
    edges = np.union1d(
        np.linspace(0, 1, steps + 1),
        np.interp(np.arange(2 * len(own := best.experiment.input.times) - 1) / 2, np.arange(len(own)), own) / duration,
    )
    edges = edges[np.append(True, np.diff(edges) > 1e-7)]
    widths, nodes = np.diff(edges), np.array(ca.collocation_points(3, "radau"))
    slopes, _, weights = ca.collocation_coeff(nodes.tolist())
    opti, point = ca.Opti(), [model.time, model.states, model.inputs]
    sizes = np.abs(best.trajectory.state(edges * duration)).max(axis=0).clip(1e-3)
    states = [ca.diag(sizes) @ opti.variable(len(sizes), len(widths)) for _ in nodes]
    inputs, mark = opti.variable(len(model.input_names), len(widths)), problem.start.marks.duration
    whole = opti.variable() if mark else duration
    if mark:
        opti.subject_to(opti.bounded(mark.low, whole, mark.high))
        opti.set_initial(whole, duration)
    opti.set_initial(inputs, np.asarray(best.experiment.input((edges[:-1] + widths / 2) * duration)).T)
    terms = [model.dynamics(*point, []), options.get("running_cost", 0), excesses(options.get("constraints"))[0]]
    terms, cost = ca.Function("terms", point, terms).map(len(widths)), 0
    known = [ca.horzcat(np.asarray(best.trajectory.state(0.0)), states[-1][:, :-1]), *states]
    for j, (node, state) in enumerate(zip(nodes, states, strict=True)):
        shares = edges[:-1] + node * widths
        opti.set_initial(state, np.asarray(best.trajectory.state(shares * duration)).T)
        rates, running, path = terms(whole * shares[None], state, inputs)
        change = sum(float(slopes[i, j]) * known[i] for i in range(len(known)))
        opti.subject_to(ca.vec((change - whole * rates * np.tile(widths, (len(sizes), 1))) / sizes) == 0)
        if path.numel():
            opti.subject_to(ca.vec(path) <= 0)
        cost += whole * float(weights[j]) * (running @ widths)
    ends, are_equal = excesses(options.get("final_constraints"))
    final, ends = ca.Function("end", point, [options.get("final_cost", 0), ends])(
        whole, states[-1][:, -1], inputs[:, -1]
    )
    for end, is_equal in zip(ca.vertsplit(ends) if are_equal else [], are_equal, strict=True):
        opti.subject_to(end == 0 if is_equal else end <= 0)
    if "input_bounds" in options:
        low, high = (np.tile(np.broadcast_to(side, inputs.size1()), len(widths)) for side in options["input_bounds"])
        opti.subject_to(opti.bounded(low, ca.vec(inputs), high))
    opti.minimize(cost + final)
    warm = {"mu_init": 1e-7, "bound_push": 1e-6, "slack_bound_push": 1e-6, "bound_frac": 1e-6, "slack_bound_frac": 1e-6}
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "max_iter": 200, **warm})
    try:
        return float(opti.solve().value(cost + final))
    except RuntimeError:
        return None


def excesses(comparisons):
    """What has to be zero or less, and which entries have to be zero."""
    parts, are_equal = [ca.SX(0, 1)], []
    for comparison in ca.vertsplit(ca.vertcat(ca.SX(0, 1), *comparisons or [])):
        smaller, larger = comparison.dep(0), comparison.dep(1)
        for side in (smaller.dep(0), -smaller.dep(0)) if smaller.is_op(ca.OP_FABS) else (smaller,):
            parts.append(side - larger)
            are_equal.append(comparison.is_op(ca.OP_EQ))
    return ca.vertcat(*parts), are_equal


def verdict(problem):
    """One of "right", "falsely converged", "unconverged", "error" and "not judged", and the figures behind it."""
    try:
        best = problem.solve()
    except cf.FimError as error:
        return "error", str(error)
    if not best.converged:
        return "unconverged", best.message
    (cost, excess), least = replayed(problem, best), collocated(problem, best)
    size = np.abs(best.trajectory.state(np.linspace(0, best.experiment.duration, 200))).max()
    figures = f"cost {cost:.7g} against {least}, and constraints broken by {excess:.0e}"
    if excess > MET_WITHIN * size or (least is not None and cost > least + RIGHT_WITHIN * abs(least)):
        return "falsely converged", figures
    return "not judged" if least is None else "right", figures
