"""The same answers with no compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.together import problems


def test_with_no_compiler(tmp_path):
    names = ["groups_with_a_prior_and_a_target", "steady_start_and_free_duration"]
    code = f"from tests.together import problems\nfor name in {names}: print(getattr(problems, name)().design().cost)"
    environment = os.environ | {"CC": str(tmp_path / "absent"), "CASADI_FIM_CACHE": str(tmp_path)}
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "Running interpreted" in run.stderr, run.stderr
    expected = [getattr(problems, name)().design().cost for name in names]
    assert list(map(float, run.stdout.split())) == pytest.approx(expected, rel=1e-4)
