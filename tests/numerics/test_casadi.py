"""CasADi's behaviour, where the library relies on it. A failure here says that a workaround needs another look."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from casadi_fim.numerics.batch import Batch
from casadi_fim.numerics.engines import binding

t, x, u = ca.SX.sym("t"), ca.SX.sym("x"), ca.SX.sym("u")
QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}
ADAMS = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional", "reltol": 1e-10}


def test_the_wheel_exposes_the_cvodes_that_the_driver_calls():
    assert all(binding.cvodes())


def test_a_tiny_interval_is_skipped_so_time_has_to_be_scaled():
    def travelled(end):
        return float(ca.integrator("run", "cvodes", {"x": x, "ode": ca.SX(1 / end)}, 0, end)(x0=0)["xf"])

    assert [travelled(1e-10), travelled(1e-8)] == pytest.approx([0, 1])


def test_a_change_of_control_ends_a_step_without_a_restart():
    grid = np.linspace(0, 1, 41)[1:]
    run = ca.integrator("run", "cvodes", {"x": x, "u": u, "ode": ca.SX(1)}, 0, grid, ADAMS)
    run(u=0)
    free = run.stats()["nsteps"]
    run(u=grid)
    assert free < len(grid) <= run.stats()["nsteps"] <= len(grid) + free


def test_quadratures_have_no_error_control_so_integrals_are_states():
    dae = {"t": t, "x": x, "ode": ca.SX(0), "quad": ca.cos(t)}
    assert abs(float(ca.integrator("run", "cvodes", dae, 0, 9, ADAMS)()["qf"]) - np.sin(9)) > 1e-3


@pytest.mark.parametrize("rate", [x**2, ca.sqrt(1 - t)])
def test_a_failure_is_quiet_has_a_flag_and_leaves_the_earlier_outputs(rate, capfd):
    run = ca.integrator("run", "cvodes", {"t": t, "x": x, "ode": rate}, 0, [0.5, 2], QUIET)
    start, values = np.ones(1), np.full(2, np.nan)
    buffer, evaluate = run.buffer()
    buffer.set_arg(run.index_in("x0"), start.data)
    buffer.set_res(run.index_out("xf"), values.data)
    with pytest.raises(RuntimeError, match=r"CV_[A-Z]") as caught:
        evaluate()
    assert "CV_RHSFUNC_FAIL" not in str(caught.value)  # That flag is taken for Ctrl-C.
    assert np.isfinite(values).tolist() == [True, False]
    assert capfd.readouterr() == ("", "")


def test_a_linear_table_gives_whole_rows_exactly():
    rows = np.random.default_rng(0).normal(size=(50, 3))
    table = ca.interpolant("table", "linear", [np.arange(50.0)], rows.ravel(), {"lookup_mode": ["exact"]})
    assert_array_equal(table(np.arange(50.0)[None]).full().T, rows)


def test_math_on_a_symbol_silently_gives_nan():
    assert math.isnan(math.sin(x))


def test_functions_pickle_but_symbols_do_not():
    assert pickle.loads(pickle.dumps(ca.Function("f", [x], [x**2])))(3) == 9
    with pytest.raises(Exception, match="context"):
        pickle.dumps(x)


def test_equal_equations_serialise_alike_so_they_share_a_cache_entry():
    def serialised(factor):
        y = ca.SX.sym("y", 2)
        return ca.Function("f", [y], [factor * ca.sin(y)], {"cse": True}).serialize()

    assert serialised(2) == serialised(2) != serialised(np.nextafter(2, 3))


def test_a_batch_runs_on_any_layout_of_numpy_memory():
    y, p, nothing = ca.SX.sym("y", 2), ca.SX.sym("p", 2), ca.SX.sym("nothing", 0)
    batch = Batch([t, y, p, nothing], [t * y + p, ca.SX(2, 1)])
    times, rows = np.arange(3), np.arange(12.0).reshape(4, 3).T[:, ::2]
    values, zeros = batch(times, rows, np.array([10.0, 20]), np.empty(0))
    assert_allclose(values, times[:, None] * rows + [10, 20])
    assert_array_equal(zeros, np.zeros((3, 2)))
