"""Seeded random problems: mildly nonlinear systems, with any mix of limits that their start can meet."""

import casadi as ca
import numpy as np

import casadi_fim as cf


class RandomProblem:
    """Even seeds are designs. If it is `rewritten`, its costs and limits are the same in other words and units."""

    def __init__(self, seed, rewritten=False):
        draw = np.random.default_rng(seed)
        n, m, q = draw.integers(2, 5), draw.integers(1, 3), draw.integers(1, 4)
        x, u, p = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("p", q)
        turning = draw.normal(size=(n, n))
        rate = (turning - turning.T - draw.uniform(0.1, 0.8) * np.eye(n)) @ x + draw.normal(size=(n, m)) @ u
        for index in range(q):
            rate += p[index] * draw.normal(size=n) * ca.tanh(ca.dot(draw.normal(size=n), x)) / 3
        outputs = draw.normal(size=(2, n)) @ x
        self.model = cf.Model(states=x, inputs=u, parameters=p, dynamics=rate, outputs=outputs, noise_covariance=0.01)
        self.parameters, self.is_design, swings = draw.uniform(0.5, 1.5, q), seed % 2 == 0, draw.uniform(0.5, 2, m)
        self.start = cf.Experiment(
            initial_state=draw.normal(size=n) / 2,
            duration=4,
            input=lambda t: 0.4 * np.cos(swings * t),
            sample_times=np.linspace(0.4, 4, 10) if self.is_design and draw.random() < 0.4 else None,
        )
        path = cf.simulate(self.model, self.parameters, self.start).state(np.linspace(0, 4, 401))
        aim, effort, (bounded, limited, ended, budgeted, held) = (
            draw.normal(size=n),
            10 ** draw.uniform(-2, -0.5),
            draw.random(5),
        )
        cost = effort * ca.sumsqr(u) + (0 if self.is_design else ca.sumsqr(x - aim))
        if rewritten:
            cost = effort * ca.dot(u, u) + 100 + (0 if self.is_design else ca.dot(x, x - 2 * aim) + aim @ aim)
        self.offset, self.options, unit = 400 * rewritten, {"running_cost": cost}, 1e3 if rewritten else 1
        if self.is_design:
            self.options |= {"criterion": "EAD"[seed % 3], "scale": "relative"}
        if bounded < 0.6:
            self.options["input_bounds"] = (-0.6, 0.8)
        if limited < 0.5:
            most = 1.2 * np.abs(path[:, 0]).max()
            self.options["constraints"] = (
                [-most <= x[0], unit * x[0] <= unit * most] if rewritten else [ca.fabs(x[0]) <= most]
            )
        if ended < 0.4:
            self.options["final_constraints"] = [unit * x[1] == unit * path[-1, 1]]
        if budgeted < 0.2:
            self.options["integral_constraints"] = [unit * ca.sumsqr(u) <= unit * 0.6 * m]
        if held < 0.25:
            self.options["hold"] = np.arange(0, 4, 0.2)

    def solve(self, start=None, **others):
        verb = cf.design if self.is_design else cf.optimize
        return verb(self.model, self.parameters, start or self.start, **self.options | others)
