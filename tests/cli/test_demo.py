import re

import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.cli.main import main
from casadi_fim.examples import CartPendulum


def test_the_demo_prints_the_tables_and_writes_an_input_that_replays(tmp_path, capsys):
    folder = tmp_path / "new folder"
    assert main(["demo", "--out", str(folder), "--trials", "20"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("Table II.", "Table III.", "Table IV.", "simulated", "1.43e5"))
    assert re.search(r"largest eigenvalue +1.23e2 +1.22e2", printed) and re.search(r"error in c, % +178 ", printed)
    assert "nan" not in printed
    assert len([picture for picture in folder.glob("*.png") if picture.stat().st_size > 10_000]) == 8

    assert (folder / "input.csv").read_text().splitlines()[0] == "time,acceleration"
    cart, rows = CartPendulum(), np.loadtxt(folder / "input.csv", delimiter=",", skiprows=1)
    joined = cf.information(cart.model, cart.parameters, cart.experiment.with_input(cf.Signal(*rows.T, "linear")))
    assert joined.eigenvalues[0] == pytest.approx(201.3, rel=2e-3)
    assert joined.eigenvalues[0] == pytest.approx(cf.load(folder / "design.json").information.eigenvalues[0], rel=2e-4)


def test_a_folder_that_cannot_be_written_is_reported_before_any_work(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    printed = capsys.readouterr()
    assert "Cannot write" in printed.err and printed.out == ""
