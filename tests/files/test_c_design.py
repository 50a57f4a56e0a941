import re
from dataclasses import replace
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import casadi_fim as cf
from tests.files.c_programs import build_and_run, call, needs_compiler, run_main
from tests.files.results import MODEL, START, smooth_solution, stepwise_design

pytestmark = needs_compiler


@pytest.mark.parametrize("solve", [smooth_solution, stepwise_design])
def test_the_curves_and_the_feedback_law_agree_with_python(tmp_path, solve):
    result, rng = solve(), np.random.default_rng(0)
    cf.export_c(MODEL, tmp_path, result)
    cases = []
    for t in [-1, 0, 0.5, np.nextafter(1, 0), 1, 2, 7, *rng.uniform(0, 2, 10)]:
        within, x = np.clip(t, 0, 2), rng.normal(size=3)
        input, state, gain = result.experiment.input(within), result.trajectory.state(within), result.gain(within)
        cases += [("input", input, t), ("state", state, t), ("gain", gain, t)]
        cases += [("feedback", input + gain @ (state - x), t, x)]
    results = call(tmp_path, [(f"design_{name}", value.size, *arguments) for name, value, *arguments in cases])
    for (name, value, *arguments), (status, found) in zip(cases, results, strict=True):
        assert status == 0
        assert_allclose(found, value.ravel(), rtol=1e-12, atol=1e-12, err_msg=f"{name} at {arguments}")


def test_the_example_follows_the_plan_and_nan_is_reported(tmp_path):
    cf.export_c(MODEL, tmp_path, smooth_solution())
    finals = re.findall(r"= (\S+) \(planned (\S+)\)", build_and_run(tmp_path, "model.c", "model_example.c"))
    assert_allclose(np.array(finals, dtype=float).T, [smooth_solution().trajectory.state(2)] * 2, atol=1e-3)
    results = call(tmp_path, [("design_input", 2, "NAN"), ("design_feedback", 2, 1, [0, "NAN", 0])])
    assert [status for status, _ in results] == [1, 1]


def test_the_start_holds_the_initial_states_sensitivity(tmp_path):
    cf.export_c(MODEL, tmp_path, smooth_solution())
    body = """int i;
        for (i = 0; i < MODEL_NZ; ++i) printf("%g ", model_design_start[i]);
        printf("| %g %g | %g", model_design_parameters[0], model_design_parameters[1], MODEL_DESIGN_DURATION);"""
    assert run_main(tmp_path, body) == "0.5 0 0.25 0 0 0 0 0 1 | 2 0.5 | 2"


def test_the_example_gives_the_doses_after_a_steady_start(tmp_path):
    x, u, k, size = map(ca.SX.sym, ["x", "u", "k", "size"])
    model = cf.Model(states=x, inputs=u, parameters=k, settings=size, dynamics=u - k * x)
    doses = [cf.Dose(1 / 3, x, size / k), cf.Dose(0, x, 1)]
    run = cf.Experiment(
        initial_state=cf.Steady([0], 6), duration=1, settings={"size": 8}, doses=doses, sample_times=[0.5]
    )
    no_gain = SimpleNamespace(curve=cf.Signal([0], [0]))  # So that only the doses can bring the plant to the plan.
    plan = replace(smooth_solution(), experiments=[run], trajectories=[cf.simulate(model, [2], run)], gains=[no_gain])
    cf.export_c(model, tmp_path, plan)
    finals = re.findall(r"= (\S+) \(planned (\S+)\)", build_and_run(tmp_path, "model.c", "model_example.c"))
    assert_allclose(np.array(finals, dtype=float), 4 * np.exp(-2) + 4 * np.exp(-4 / 3), rtol=1e-5)
    tables = ["start[0]", "start[1]", "doses[2]", "doses[3]", "parameters[1]", "sample_times[0]"]
    body = "".join(f'printf("%g ", model_design_{entry});' for entry in tables)
    assert run_main(tmp_path, body) == "3 -1.5 4 -2 8 0.5 "


def test_the_gain_of_an_unstable_plant_is_the_riccati_solution(tmp_path):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model, start = cf.Model(states=x, inputs=u, dynamics=x + u), cf.Experiment(initial_state=[1], duration=40)
    best = cf.optimize(model, [], start, running_cost=(x**2 + u**2) / 2, state_guess=0)
    cf.save(best, tmp_path / "best.json")
    cf.export_c(model, tmp_path, cf.load(tmp_path / "best.json"))
    [(_, applied)] = call(tmp_path, [("design_feedback", 1, 1, [3])])
    assert_allclose(applied, -3 * (1 + np.sqrt(2)), rtol=1e-3)


def test_a_design_must_be_one_for_this_model(tmp_path):
    with pytest.raises(cf.FimError, match="result of design or optimize, but is Experiment"):
        cf.export_c(MODEL, tmp_path, START)
    with pytest.raises(cf.FimError, match="design was made with a model whose states are"):
        cf.export_c(cf.Model(states=ca.SX.sym("y", 3), dynamics=[0] * 3), tmp_path, smooth_solution())
    assert not list(tmp_path.iterdir())
