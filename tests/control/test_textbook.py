"""Published problems from naive starts, each judged by a replay through SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.textbook import PROBLEMS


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


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_published_optimum_is_reached_within_the_limits(name):
    problem = PROBLEMS[name]()
    best = problem.solve()
    cost, excess = replayed(problem, best)
    assert best.converged
    assert cost == pytest.approx(problem.optimum, rel=1e-3) and best.cost == pytest.approx(cost, rel=1e-4)
    assert excess <= 1e-4 * np.abs(best.trajectory.state(np.linspace(0, best.experiment.duration, 200))).max() ** (
        2 if name == "alp_rider" else 1
    )
    if bounds := problem.options.get("input_bounds"):
        inputs = best.experiment.input(np.linspace(0, best.experiment.duration, 20_001))
        assert bounds[0] <= inputs.min() and inputs.max() <= bounds[1]
