"""The example scripts run as they stand, and get good answers."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.replay import replay

SCRIPTS = Path(__file__).resolve().parents[1] / "scripts"

pytestmark = pytest.mark.filterwarnings("ignore:The starting input gives no information")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(SCRIPTS / f"{name}.py"))


@pytest.mark.parametrize("name", ["cart_at_rest", "reactor", "lotka_volterra", "swing_up"])
def test_a_design_script_converges_and_draws(name, run, tmp_path):
    best = run(name)["best"]
    assert best.converged and any(constraint.active for constraint in best.constraints)
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", ["dc_motor", "bioreactor", "two_link_arm", "design_loop"])
def test_a_model_goes_from_design_to_a_fit_that_covers_the_truth(name, run):
    script = run(name)
    best, fit = script["best"], script["fit"]
    assert best.converged and fit.converged
    assert (np.abs(fit.parameters - script["truth"]) < 4 * fit.standard_errors).all()
    again = replay(script["model"], best.information.parameters, best.experiment, method="LSODA", rtol=1e-9)
    np.testing.assert_allclose(
        best.standard_errors**2, np.diag(np.linalg.inv(again.information + best.prior)), rtol=1e-3
    )
