import subprocess
import sys
import warnings
from importlib import metadata

import pytest

import casadi_fim as cf
from casadi_fim.cli import export
from casadi_fim.cli.main import main

COMMAND = ["export", "model.py:model", "--out", "c"]


def test_the_package_runs_as_a_module():
    run = subprocess.run([sys.executable, "-m", "casadi_fim", "--version"], capture_output=True, text=True, check=True)
    assert run.stdout == f"casadi-fim {metadata.version('casadi-fim')}\n"


@pytest.mark.parametrize(("argv", "status"), [([], 2), (["nonsense"], 2), (["export"], 2), (["--help"], 0)])
def test_usage_is_shown(capsys, argv, status):
    assert main(argv) == status
    assert "usage: casadi-fim" in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("error", "status", "printed"),
    [
        (cf.FimError("The cause.\nThe remedy."), 1, "casadi-fim: error: The cause. The remedy.\n"),
        (OSError(28, "No space left"), 1, "casadi-fim: error: [Errno 28] No space left\n"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_a_failure_is_at_most_one_line(monkeypatch, capsys, error, status, printed):
    def fail(_):
        raise error

    monkeypatch.setattr(export, "run", fail)
    assert main(COMMAND) == status
    assert capsys.readouterr() == ("", printed)


def test_a_notice_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr(export, "run", lambda _: warnings.warn("No compiler.", cf.FimWarning, stacklevel=1))
    assert main(COMMAND) == 0
    assert capsys.readouterr().err == "casadi-fim: notice: No compiler.\n"
