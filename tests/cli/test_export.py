import sys
from pathlib import Path

import pytest

from casadi_fim.cli.main import main
from tests.files.c_programs import build_and_run, needs_compiler

MODEL = """import casadi as ca, casadi_fim as cf
x = ca.SX.sym("x")
decay = cf.Model(states=x, dynamics=-3 * x)
"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@needs_compiler
def test_a_model_from_a_file_runs_as_c(tmp_path, capsys):
    Path("my models").mkdir()
    Path("my models/neighbour_of_the_model.py").write_text(MODEL)
    Path("my models/a:b.py").write_text("""import argparse, neighbour_of_the_model as plant
argparse.ArgumentParser().parse_args()
if __name__ == "__main__":
    raise RuntimeError
""")
    outer = list(sys.path), list(sys.argv)
    assert main(["export", "my models/a:b.py:plant.decay", "--out", "c code", "--name", "decay"]) == 0
    assert (sys.path, sys.argv) == outer
    assert capsys.readouterr().out.splitlines() == ["c code/decay.h", "c code/decay.c", "c code/decay_example.c"]
    assert build_and_run(tmp_path / "c code", "decay.c", "decay_example.c") == "rate of x = -3\noutput x = 1\n"


@pytest.mark.parametrize(
    ("source", "reference", "message"),
    [
        (MODEL, "model.py", "such as model.py:pendulum"),
        (MODEL, "model.py:", "such as model.py:pendulum"),
        (MODEL, "model.py:print(1)", "such as model.py:pendulum"),
        (MODEL, "other.py:decay", "There is no file other.py"),
        (MODEL, "model.py:growth", "growth is not defined in model.py. Its models are: decay."),
        (MODEL, "model.py:x", "x is a SX, not a Model"),
        ("", "model.py:decay", "Assign a casadi_fim.Model to a variable"),
        (MODEL + "1 / 0", "model.py:decay", "model.py, line 4: running it raised ZeroDivisionError"),
        (MODEL + "raise SystemExit", "model.py:decay", "model.py, line 4: running it raised SystemExit"),
        (MODEL + "cf.Model(states=x, dynamics=[])", "model.py:decay", "model.py, line 4: dynamics must give"),
        ("def", "model.py:decay", "SyntaxError"),
    ],
)
def test_mistakes_get_one_line_and_write_nothing(capsys, source, reference, message):
    Path("model.py").write_text(source)
    assert main(["export", reference, "--out", "c"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("c").exists()


def test_a_folder_that_cannot_be_made(capsys):
    Path("model.py").write_text(MODEL)
    assert main(["export", "model.py:decay", "--out", "model.py"]) == 1
    assert "Cannot write model.py/model.h" in capsys.readouterr().err
    assert Path("model.py").read_text() == MODEL


@needs_compiler
def test_a_saved_design_is_exported_with_its_model(tmp_path):
    """The sample takes x' = p u from 0 to 1."""
    Path("model.py").write_text("""import casadi as ca, casadi_fim as cf
x, u, p = map(ca.SX.sym, "xup")
model = cf.Model(states=x, inputs=u, parameters=p, dynamics=p * u)
""")
    sample = Path(__file__).parents[1] / "files" / "samples" / "version1" / "solution.json"
    assert main(["export", "model.py:model", "--design", str(sample), "--out", "c"]) == 0
    assert build_and_run(tmp_path / "c", "model.c", "model_example.c") == "final x = 1 (planned 1)\n"
