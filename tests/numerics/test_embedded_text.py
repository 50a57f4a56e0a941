import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.numerics.compiling.embedded_text import comment_breakers


def decay(message="x must be positive", name="x"):
    x = ca.MX.sym("x")
    inner = ca.Function("inner", [x], [x.attachAssert(x > 0, message)], [name], ["y"], {"never_inline": True})
    return cf.Model(states=x, dynamics=-inner(x))


@pytest.mark.parametrize("text", ["*/", "a */ b\n#error", "*\\\n/", "x" * 300 + "*/"])
@pytest.mark.parametrize("place", ["message", "name"])
def test_text_that_would_end_a_comment_is_found(text, place):
    assert set(comment_breakers(decay(**{place: text}).dynamics)) == {text}


def test_ordinary_text_and_large_tables_are_not():
    x, grid = ca.MX.sym("x"), np.arange(50_000.0)
    table = ca.interpolant("table", "linear", [grid], np.random.default_rng(0).normal(size=len(grid)))
    assert comment_breakers(cf.Model(states=x, dynamics=table(x)).dynamics) == []
    assert comment_breakers(decay("a * b / c").dynamics) == []


def test_such_a_model_runs_interpreted_and_is_not_exported(tmp_path):
    model = decay("*/ not C\nat all")
    with pytest.warns(cf.FimWarning, match="cannot go into C"):
        motion = cf.simulate(model, [], cf.Experiment(initial_state=[1], duration=1))
    assert motion.state(1.0)[0] == pytest.approx(np.exp(-1), rel=1e-6)
    with pytest.raises(cf.FimError, match="line break"):
        cf.export_c(model, tmp_path)
