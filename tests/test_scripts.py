"""The example scripts run as they stand, and get good answers."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import casadi_fim as cf
from tests.replay import replay

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"

pytestmark = pytest.mark.filterwarnings("ignore:The starting input gives no information")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(SCRIPTS / f"{name}.py"))


@pytest.mark.parametrize("name", ["cart_at_rest", "lotka_volterra", "swing_up"])
def test_a_design_script_converges_and_draws(name, run, tmp_path):
    best = run(name)["best"]
    assert best.converged and any(constraint.active for constraint in best.constraints)
    assert list(tmp_path.glob("*.png"))


def test_the_reactor_gets_its_charge_and_the_best_known_set_points(run):
    best = run("reactor")["best"]
    assert best.converged and best.experiment.settings["charge"] == pytest.approx(5)
    assert np.log10(best.information.eigenvalues).sum() >= 19.31  # Past the optimum next to the start, 19.2913.


def fit_covers_the_truth(script):
    fit = script["fit"]
    return fit.converged and (np.abs(fit.parameters - script["truth"]) < 4 * fit.standard_errors).all()


@pytest.mark.parametrize(
    ("name", "state_limits", "rate_limits"),
    [
        ("dc_motor", [4, np.inf], 2000),
        ("two_link_arm", [1.2, 1.2, 6, 8], [40, 15]),
        ("bioreactor", [np.inf, np.inf, np.inf, 1.5 * (1 + 1e-5)], np.inf),
        ("design_loop", np.inf, 5),
    ],
)
def test_a_design_keeps_its_limits_on_the_truth_and_the_fit_covers_it(name, state_limits, rate_limits, run):
    script = run(name)
    model, best = script["model"], script["best"]
    assert best.converged and fit_covers_the_truth(script)
    again = replay(model, best.information.parameters, best.experiment, method="LSODA", rtol=1e-9)
    np.testing.assert_allclose(
        best.standard_errors**2, np.diag(np.linalg.inv(again.information + best.prior)), rtol=1e-3
    )
    times, step = np.linspace(0, best.experiment.duration, 5001, retstep=True)
    assert (np.abs(cf.simulate(model, script["truth"], best.experiment).state(times)) <= state_limits).all()
    assert (np.abs(np.diff(best.experiment.input(times), axis=0)) <= np.multiply(rate_limits, step * (1 + 1e-9))).all()


def test_the_drug_study_gives_two_groups_different_and_safe_doses(run):
    script = run("drug_study")
    best = script["best"]
    assert best.converged and fit_covers_the_truth(script)
    low, high = sorted(experiment.doses[0].amount for experiment in best.experiments)
    assert high > 1.5 * low  # Only a contrast of levels shows the saturation.
    for experiment in best.experiments:
        assert cf.simulate(script["model"], script["truth"], experiment).output(np.linspace(0, 48, 961)).max() <= 15
        assert np.diff(experiment.sample_times).min() >= 0.5 - 1e-9
