import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import casadi_fim as cf
from casadi_fim.cli.main import main
from tests.files.petab.problems import ESTIMATED, write_problem

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def test_the_fit_is_printed_saved_and_drawn(tmp_path, capsys):
    table = [f"{ESTIMATED}|objectivePriorType|objectivePriorParameters", "k|log10|0.01|10|20|1|normal|0.9;1e-4"]
    assert main(["fit", str(write_problem(tmp_path, parameters=table)), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr()
    assert printed.err == "casadi-fim: notice: The nominal value of k is moved inside its bounds.\n"
    assert printed.out.startswith((tmp_path / "out/fit.txt").read_text())
    assert cf.load(tmp_path / "out/fit.json")["k"] == pytest.approx(0.9, abs=1e-4)
    assert all((tmp_path / "out" / name).read_bytes().startswith(b"\x89PNG") for name in ("fit.png", "residuals.png"))


def test_a_bad_problem_writes_nothing(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "lost.yaml"), "--out", str(tmp_path / "out")]) == 1
    assert "lost.yaml" in capsys.readouterr().err and not (tmp_path / "out").exists()


def absorption_cost(parameters):
    ka, clearance, volume, share = parameters
    t, measured = np.loadtxt(SCRIPTS / "absorption/measurements.tsv", skiprows=1, usecols=(2, 3)).T
    k = clearance / volume
    level = np.repeat([100, 300], 6) / volume * ka / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t))
    return -stats.norm.logpdf(measured, level, 0.05 + share * level).sum()


def test_the_script_goes_from_a_fit_to_better_sample_times(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["petab_next_samples.py"])
    script = runpy.run_path(str(SCRIPTS / "petab_next_samples.py"))
    fit, best, model = script["fit"], script["best"], script["problem"].model
    likeliest = optimize.minimize(absorption_cost, [1.3, 2.8, 32, 0.1], method="Nelder-Mead", tol=1e-8).x
    assert fit.converged and fit.parameters == pytest.approx(likeliest, rel=1e-5)
    chosen, even = (cf.information(model, fit.parameters, run).matrix for run in (best.experiment, script["repeat"]))
    assert best.converged and np.linalg.det(script["known"] + chosen) > 1.5 * np.linalg.det(script["known"] + even)
