"""The PEtab test suite, and published problems."""

import csv

import numpy as np
import pytest
import yaml

import casadi_fim as cf

BENCHMARKS = ["Boehm", "Brannmark", "Bruno", "Crauste", "Elowitz", "Fiedler", "Fujita", "Sneyd"]


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_a_case_of_the_suite(shared_data, case):
    folder = shared_data / "petab-test-suite" / case
    problem = cf.read_petab(folder / f"_{case}.yaml")
    result = cf.validate(problem.model, problem.parameters, problem.recordings)
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    assert result.log_likelihood == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    assert result.residual_sum_of_squares == pytest.approx(solution["chi2"], abs=solution["tol_chi2"])
    predicted = [
        (result.output_names[j], run.times[i], values[i, j])
        for run, values in zip(result.recordings, result.predictions, strict=True)
        for i, j in np.argwhere(np.isfinite(run.measurements))
    ]
    rows = rows_of(folder / "_simulations.tsv")
    expected = [(row["observableId"], float(row["time"]), float(row["simulation"])) for row in rows]
    for found, wanted in zip(sorted(predicted), sorted(expected), strict=True):
        assert found == pytest.approx(wanted, abs=solution["tol_simulations"])


@pytest.mark.parametrize("author", BENCHMARKS)
def test_a_benchmark_has_its_log_likelihood(shared_data, author):
    folder = shared_data / "petab-benchmarks"
    (row,) = (row for row in rows_of(folder / "reference.tsv") if row["problem"].startswith(author))
    problem = cf.read_petab(folder / row["problem"] / f"{row['problem']}.yaml")
    assert (len(problem.model.state_names), len(problem.parameters)) == (int(row["states"]), int(row["estimated"]))
    result = cf.validate(problem.model, problem.parameters, problem.recordings)
    assert result.log_likelihood == pytest.approx(float(row["llh"]), abs=2e-3 if author == "Crauste" else 2e-4)


def test_boehm_is_fitted_from_a_tenth_of_a_decade_off(shared_data, monkeypatch):
    monkeypatch.undo()  # This one is worth compiling.
    problem = cf.read_petab(shared_data / "petab-benchmarks/Boehm_JProteomeRes2014/Boehm_JProteomeRes2014.yaml")
    guess = np.clip(problem.parameters * 10 ** np.resize([0.1, -0.1], 9), *problem.bounds)
    fit = cf.estimate(problem.model, guess, problem.recordings, problem.bounds)
    assert fit.converged and fit.log_likelihood == pytest.approx(-138.222, abs=5e-4)


def test_crauste_is_fitted_though_rough_integration_misleads(shared_data, monkeypatch):
    monkeypatch.undo()
    problem = cf.read_petab(shared_data / "petab-benchmarks/Crauste_CellSystems2017/Crauste_CellSystems2017.yaml")
    fit = cf.estimate(problem.model, np.clip(problem.parameters, *problem.bounds), problem.recordings, problem.bounds)
    assert fit.log_likelihood == pytest.approx(-190.9652, abs=2e-3)
