"""The same answers with no compiler."""

import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.together import problems


def test_with_no_compiler(tmp_path):
    names = ["groups_with_a_prior_and_a_target", "steady_start_and_free_duration"]
    code = f"from tests.together import problems\nfor name in {names}: print(getattr(problems, name)().design().cost)"
    code += "\nfrom tests.together.test_no_compiler import *\nprint(*windows_kinks_and_solving_again())"
    environment = os.environ | {"CC": str(tmp_path / "absent"), "CASADI_FIM_CACHE": str(tmp_path)}
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "Running interpreted" in run.stderr, run.stderr
    expected = [getattr(problems, name)().design().cost for name in names] + [*windows_kinks_and_solving_again()]
    assert list(map(float, run.stdout.split())) == pytest.approx(expected, rel=1e-4)


def windows_kinks_and_solving_again():
    x, v, u, t = map(ca.SX.sym, "xvut")
    model = cf.Model(states=[x, v], inputs=u, time=t, dynamics=[v, u])
    limits = [cf.At(1, x == 0.4), v <= ca.if_else(t > 1.2, 0.45, np.inf)]
    options = {"running_cost": ca.fabs(u) + u**2, "constraints": limits, "final_constraints": [x == 0.8, v == 0]}
    first = cf.optimize(model, [], cf.Experiment(initial_state=[0, 0], duration=2), hold=np.arange(8) / 4, **options)
    again = first.solve_again(initial_state=[0, 0.1])
    return again.cost, again.constraints[0].multiplier, again.costate(0.5)[0]
