"""Published optimal-control problems, each from a naive start. The tests and the benchmark share them.

Sources: Betts, Practical Methods for Optimal Control (2010); Bryson and Ho, Applied Optimal Control (1975); the COPS
3.0 set of Dolan, More and Munson (2004); and Rutquist and Edvall's PROPT manual (2010), which collects the others.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import casadi_fim as cf
from tests.systems import symbols

PROBLEMS = {}


@dataclass
class Textbook:
    model: cf.Model
    start: cf.Experiment
    options: dict
    optimum: float
    stiff: bool = False

    def solve(self, start=None, **others):
        return cf.optimize(self.model, [], start or self.start, **self.options | others)


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def posed(states, inputs, dynamics, initial_state, duration, optimum, *, input=None, time=None, stiff=False, **options):
    model = cf.Model(states=states, inputs=inputs, dynamics=dynamics, time=time)
    start = cf.Experiment(initial_state=initial_state, duration=duration, input=input)
    return Textbook(model, start, options, optimum, stiff)


@problem
def bryson_denham():
    x, v, u = symbols("x v u")
    limits = {"constraints": [x <= 1 / 9], "final_constraints": [x == 0, v == -1]}
    return posed([x, v], [u], [v, u], [0, 1], 1, 4.0, running_cost=u**2 / 2, **limits)


@problem
def bryson_denham_touching():
    """Closed form for a limit l between 1/6 and 1/4: 2 + 6 (1 - 4 l)^2."""
    x, v, u = symbols("x v u")
    limits = {"constraints": [x <= 0.2], "final_constraints": [x == 0, v == -1]}
    return posed([x, v], [u], [v, u], [0, 1], 1, 2.24, running_cost=u**2 / 2, **limits)


@problem
def van_der_pol_with_a_state_limit():
    """Gritsis; Vassiliadis and others, 1994."""
    a, b, u = symbols("a b u")
    options = {"running_cost": a**2 + b**2 + u**2, "input_bounds": (-0.3, 1), "constraints": [a >= -0.4]}
    return posed([a, b], [u], [(1 - b**2) * a - b + u, a], [0, 1], 5, 2.9537, **options)


@problem
def jacobson_lele():
    """A parabolic limit on the speed. Jacobson and Lele, 1969."""
    x, v, u, t = symbols("x v u t")
    options = {"running_cost": x**2 + v**2 + 0.005 * u**2, "constraints": [v <= 8 * (t - 0.5) ** 2 - 0.5]}
    return posed([x, v], [u], [v, u - v], [0, -1], 1, 0.16982, time=t, **options)


@problem
def rayleigh_with_a_mixed_limit():
    """Maurer and Augustin, in Betts."""
    x, v, u = symbols("x v u")
    dynamics = [v, -x + v * (1.4 - 0.14 * v**2) + 4 * u]
    return posed([x, v], [u], dynamics, [-5, -5], 4.5, 44.8044, running_cost=u**2 + x**2, constraints=[u + x / 6 <= 0])


@problem
def rayleigh_with_bounds():
    x, v, u = symbols("x v u")
    options = {"running_cost": u**2 + x**2, "input_bounds": (-1, 1), "final_constraints": [x == 0, v == 0]}
    return posed([x, v], [u], [v, -x + v * (1.4 - 0.14 * v**2) + 4 * u], [-5, -5], 4.5, 44.7209, **options)


@problem
def goddard_rocket():
    """COPS. Bang, singular, bang, with a free duration."""
    h, v, m, thrust = symbols("h v m thrust")
    drag = 310 * v**2 * ca.exp(-500 * (h - 1))
    options = {"final_cost": 1 - h, "input_bounds": (0, 3.5), "constraints": [m >= 0.6]}
    dynamics = [v, (thrust - drag) / m - 1 / h**2, -2 * thrust]
    return posed([h, v, m], [thrust], dynamics, [1, 0, 1], cf.Free(0.1, 0.01, 1), -0.01283, input=1.5, **options)


@problem
def catalyst_mixing():
    """COPS. A singular arc."""
    a, b, u = symbols("a b u")
    dynamics = [u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b]
    return posed([a, b], [u], dynamics, [1, 0], 1, -0.0480557, final_cost=a + b - 1, input_bounds=(0, 1))


@problem
def particle_steering():
    """COPS."""
    x, y, vx, vy, u = symbols("x y vx vy u")
    options = {"input_bounds": (-np.pi / 2, np.pi / 2), "final_constraints": [y == 5, vx == 45, vy == 0]}
    dynamics = [vx, vy, 100 * ca.cos(u), 100 * ca.sin(u)]
    return posed([x, y, vx, vy], [u], dynamics, [0] * 4, cf.Free(1, 0.01), 0.554571, running_cost=1, **options)


@problem
def robot_arm():
    """COPS. Three bang-bang inputs."""
    q, rate, u = ca.SX.sym("q", 3), ca.SX.sym("rate", 3), ca.SX.sym("u", 3)
    inertia = ((5 - q[0]) ** 3 + q[0] ** 3) / 3
    dynamics = [rate, u / ca.vertcat(5, inertia * ca.sin(q[2]) ** 2, inertia)]
    options = {"input_bounds": (-1, 1), "final_constraints": [q == [4.5, 2 * np.pi / 3, np.pi / 4], rate == 0]}
    return posed(
        [q, rate], u, dynamics, [4.5, 0, np.pi / 4, 0, 0, 0], cf.Free(1, 0.1, 100), 9.14093, running_cost=1, **options
    )


@problem
def brachistochrone():
    """Closed form: a cycloid reaches x = 1 after sqrt(pi / g)."""
    x, y, v, slope = symbols("x y v slope")
    dynamics = [v * ca.cos(slope), v * ca.sin(slope), 9.81 * ca.sin(slope)]
    options = {"running_cost": 1, "final_constraints": [x == 1], "input": 0.5}
    return posed([x, y, v], [slope], dynamics, [0, 0, 0], cf.Free(1, 0.01, 10), np.sqrt(np.pi / 9.81), **options)


@problem
def brachistochrone_above_a_line():
    """Bryson and Ho, 3.11, with Betts's numbers."""
    x, y, v, slope = symbols("x y v slope")
    dynamics = [v * ca.cos(slope), v * ca.sin(slope), 32.174 * ca.sin(slope)]
    options = {"running_cost": 1, "final_constraints": [x == 1], "constraints": [y <= x / 2 + 0.1], "input": 0.3}
    return posed([x, y, v], [slope], dynamics, [0, 0, 0], cf.Free(1, 0.01, 10), 0.323331, **options)


@problem
def orbit_raising():
    """Bryson and Ho, 2.5."""
    r, u, v, angle, t = symbols("r u v angle t")
    push = 0.1405 / (1 - 0.0749 * t)
    dynamics = [u, v**2 / r - 1 / r**2 + push * ca.sin(angle), push * ca.cos(angle) - u * v / r]
    options = {"final_cost": -r, "final_constraints": [u == 0, v == 1 / ca.sqrt(r)], "input": lambda t: 1.5 * t}
    return posed([r, u, v], [angle], dynamics, [1, 0, 1], 3.32, -1.5252, time=t, **options)


@problem
def moon_landing():
    """Meditch, 1964, at constant mass. Closed form: a free fall, then full thrust."""
    h, v, thrust = symbols("h v thrust")
    options = {"running_cost": thrust, "input_bounds": (0, 3), "final_constraints": [h == 0, v == 0]}
    return posed([h, v], [thrust], [v, thrust - 1.5], [10, -2], cf.Free(1, 0.1, 100), 2 * np.sqrt(17), **options)


@problem
def fuller():
    """Infinitely many switches. From (1, 0) the cost is 0.76402 x^(5/2)."""
    x, v, u = symbols("x v u")
    return posed([x, v], [u], [v, u], [1, 0], 4, 0.76402, running_cost=x**2, input_bounds=(-1, 1))


@problem
def singular_double_integrator():
    """Jacobson, Gershwin and Lele, 1970."""
    x, v, u = symbols("x v u")
    return posed([x, v], [u], [v, u], [0, 1], 5, 0.753984, running_cost=x**2 + v**2, input_bounds=(-1, 1))


@problem
def batch_reactor():
    """Ray, 1981."""
    a, b, heat = symbols("a b heat")
    first, second = 4000 * ca.exp(-2500 / heat) * a**2, 620000 * ca.exp(-5000 / heat) * b
    return posed([a, b], [heat], [-first, first - second], [1, 0], 1, -0.610803, final_cost=-b, input_bounds=(298, 398))


@problem
def tubular_reactor():
    """Parallel reactions. Logsdon and Biegler, 1989."""
    a, b, u = symbols("a b u")
    return posed([a, b], [u], [-(u + u**2 / 2) * a, u * a], [1, 0], 1, -0.573545, final_cost=-b, input_bounds=(0, 5))


@problem
def stirred_tank():
    """Kirk, 1970. The start is unstable, and there is a second optimum, 0.2444, from other starts."""
    heat, amount, u = symbols("heat amount u")
    reaction = (amount + 0.5) * ca.exp(25 * heat / (heat + 2))
    dynamics = [reaction - (2 + u) * (heat + 0.25), 0.5 - amount - reaction]
    cost = heat**2 + amount**2 + 0.1 * u**2
    return posed([heat, amount], [u], dynamics, [0.05, 0], 0.78, 0.026603, running_cost=cost, input=1.0)


@problem
def hypersensitive():
    """Rao and Mease, 2000. Stiff beside its duration."""
    x, u = symbols("x u")
    options = {"running_cost": x**2 + u**2, "final_constraints": [x == 1.5], "stiff": True}
    return posed([x], [u], [u - x**3], [1], 10000, 6.7241, **options)


@problem
def stiff_regulator():
    """Hager's problem behind an actuator a million times as quick, which leaves its closed form."""
    x, force, u = symbols("x force u")
    options = {"running_cost": x**2 + u**2 / 2, "stiff": True}
    return posed(
        [x, force], [u], [x / 2 + force, 1e6 * (u - force)], [1, 0], 1, (np.e**3 - 1) / (np.e**3 + 2), **options
    )


@problem
def alp_rider():
    """Betts. Stiff, with a limit that has four sharp peaks."""
    y, u, t = ca.SX.sym("y", 4), ca.SX.sym("u", 2), ca.SX.sym("t")
    dynamics = [
        -10 * y[0] + u[0] + u[1],
        -2 * y[1] + u[0] + 2 * u[1],
        -3 * y[2] + 5 * y[3] + u[0] - u[1],
        5 * y[2] - 3 * y[3] + u[0] + 3 * u[1],
    ]
    peaks = sum(
        size * ca.exp(-width * (t - at) ** 2) for size, width, at in [(3, 12, 3), (3, 10, 6), (3, 6, 10), (8, 4, 15)]
    )
    limits = {"constraints": [ca.sumsqr(y) >= peaks + 0.01], "final_constraints": [y == [2, 3, 1, -2]]}
    cost = 100 * ca.sumsqr(y) + 0.01 * ca.sumsqr(u)
    return posed(y, u, dynamics, [2, 1, 2, 1], 20, 2030.856, time=t, running_cost=cost, **limits)


@problem
def cart_pole():
    """Kelly, SIAM Review, 2017. The optimum is that of direct collocation on a fine mesh."""
    x, a, v, w, u = symbols("x a v w u")
    s, c = ca.sin(a), ca.cos(a)
    mass = 1 + 0.3 * s**2
    rates = [
        (0.15 * s * w**2 + u + 0.3 * 9.81 * c * s) / mass,
        -(0.15 * c * s * w**2 + u * c + 1.3 * 9.81 * s) / (0.5 * mass),
    ]
    limits = {
        "input_bounds": (-20, 20),
        "constraints": [ca.fabs(x) <= 2],
        "final_constraints": [x == 1, a == np.pi, v == 0, w == 0],
    }
    return posed([x, a, v, w], [u], [v, w, *rates], [0] * 4, 2, 57.946, input=0.1, running_cost=u**2, **limits)


@problem
def around_a_disc():
    """Closed form: cubics that touch the disc at half time. The start is symmetric."""
    x, y, vx, vy, u, w = symbols("x y vx vy u w")
    limits = {"constraints": [(x - 2) ** 2 + y**2 >= 0.25], "final_constraints": [x == 4, y == 0, vx == 0, vy == 0]}
    optimum = 12 * 4**2 / 3**3 + 2 * 12 * 0.5**2 / 1.5**3
    return posed([x, y, vx, vy], [u, w], [vx, vy, u, w], [0] * 4, 3, optimum, running_cost=u**2 + w**2, **limits)


@problem
def parking():
    """A unicycle moves sideways. At the start no limit has a gradient. The optimum is that of direct collocation."""
    x, y, h, u, w = symbols("x y h u w")
    options = {"running_cost": u**2 + w**2, "final_constraints": [x == 0, y == 1, h == 0]}
    return posed([x, y, h], [u, w], [u * ca.cos(h), u * ca.sin(h), w], [0] * 3, 2, 5.579, **options)


@problem
def hanging_chain():
    """COPS. Its length is an integral constraint."""
    x, u = symbols("x u")
    stretch = ca.sqrt(1 + u**2)
    limits = {"integral_constraints": [stretch == 4], "final_constraints": [x == 3]}
    return posed([x], [u], [u], [1], 1, 5.06852, running_cost=x * stretch, **limits)


@problem
def two_tanks():
    """The start, zero, is out of bounds and would empty a tank. The optimum is that of direct collocation."""
    a, b, u = symbols("a b u")
    dynamics = [u - ca.sqrt(a), ca.sqrt(a) - ca.sqrt(b)]
    return posed([a, b], [u], dynamics, [2, 2], 10, 4.7313, running_cost=2 * (b - 3) ** 2, input_bounds=(1, 2))


@problem
def fishing():
    """Sager's Lotka-Volterra problem, with a singular arc."""
    prey, hunters, u = symbols("prey hunters u")
    dynamics = [prey * (1 - hunters - 0.4 * u), hunters * (prey - 1 - 0.2 * u)]
    cost = (prey - 1) ** 2 + (hunters - 1) ** 2
    return posed([prey, hunters], [u], dynamics, [0.5, 0.7], 12, 1.34408, running_cost=cost, input_bounds=(0, 1))


def replayed(problem, best):
    """The cost, and the worst excess over any limit. A motion that needs feedback gets it."""
    model, options, duration = problem.model, problem.options, best.experiment.duration
    point, n = [model.time, model.states, model.inputs], len(model.state_names)

    def excesses(name):
        listed = ca.vertsplit(ca.vertcat(ca.SX(0, 1), *options.get(name, [])))
        return ca.vertcat(ca.SX(0, 1), *(limit.dep(0) - limit.dep(1) for limit in listed)), [
            limit.is_op(ca.OP_EQ) for limit in listed
        ]

    (path, _), (final, are_equal) = excesses("constraints"), excesses("final_constraints")
    integrals = [
        limit.dep(0) if limit.dep(1).is_constant() else limit.dep(1)
        for limit in options.get("integral_constraints", [])
    ]
    rate = ca.Function(
        "rate", point, [ca.vertcat(model.dynamics(*point, []), options.get("running_cost", 0), *integrals)]
    )
    buffer, evaluate = rate.buffer()
    arrays = [np.zeros(size) for size in (1, n, len(model.input_names), rate.numel_out(0))]
    for index, array in enumerate(arrays[:3]):
        buffer.set_arg(index, array.data)
    buffer.set_res(0, arrays[3].data)

    def input(t, x):
        return best.experiment.input(t) + (best.gain(t) @ (best.trajectory.state(t) - x) if best.needs_feedback else 0)

    def rates(t, y):
        arrays[0][:], arrays[1][:], arrays[2][:] = t, y[:n], input(t, y[:n])
        evaluate()
        return arrays[3].copy()

    y, worst, edges = (
        np.r_[best.experiment.initial_state, np.zeros(1 + len(integrals))],
        0.0,
        best.experiment.input.times,
    )
    watch = ca.Function("watch", point, [path])
    for span in zip(edges[:-1:4], [*edges[4:-1:4], duration], strict=True):
        run = solve_ivp(
            rates, span, y, "LSODA" if problem.stiff else "DOP853", np.linspace(*span, 9), rtol=1e-9, atol=1e-11
        )
        y, inputs = run.y[:, -1], np.array([input(t, x) for t, x in zip(run.t, run.y[:n].T, strict=True)])
        worst = max(worst, watch(run.t[None], run.y[:n], inputs.T).full().max(initial=0))
    cost, ends = ca.Function("end", point, [options.get("final_cost", 0), final])(
        duration, y[:n], input(duration, y[:n])
    )
    ends = np.where(are_equal, np.abs(ends.full().ravel()), ends.full().ravel())
    totals = [
        abs(total - limit.bound)
        for total, limit in zip(y[n + 1 :], (c for c in best.constraints if c.kind == "integral"), strict=True)
    ]
    return y[n] + float(cost), max([worst, *ends, *totals])
