"""The library leaves the streams and the warning filters of the user's process alone, which threads would expose."""

import sys
import warnings

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf


def test_a_function_of_time_runs_under_the_users_own_filters():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    filters, seen = warnings.filters, []

    def push(t):
        seen.append(warnings.filters is filters)
        return np.sin(t)

    cf.simulate(cf.Model(states=x, inputs=u, dynamics=u), [], cf.Experiment(initial_state=[0], duration=1, input=push))
    assert seen
    assert all(seen)


@pytest.mark.filterwarnings("ignore:Running interpreted")
def test_a_function_that_the_model_calls_sees_the_users_own_stderr():
    stream, seen = sys.stderr, []

    class Negative(ca.Callback):
        def eval(self, arguments):
            seen.append(sys.stderr is stream)
            return [-arguments[0]]

    (negative := Negative()).construct("negative", {"enable_fd": True})
    x = ca.MX.sym("x")
    model = cf.Model(states=x, dynamics=negative(x), outputs=negative(x))
    motion = cf.simulate(model, [], cf.Experiment(initial_state=[1], duration=1))
    assert motion.output(1.0)[0] == pytest.approx(-np.exp(-1))
    assert all(seen)
