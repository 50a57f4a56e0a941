"""Design, serial bytes, depth frames, tracker, file and fit, as in the paper's experiment."""

import re
import shutil

import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim_rig import SimulatedRig, fit, run
from casadi_fim_rig.config import Camera, Config
from tests.rig.support import assert_told_to_stop

pytestmark = pytest.mark.usefixtures("virtual_clock")

TRUE, GUESS = np.array([0.110, 0.180]), [0.085, 0.5]
PAPERS_ERRORS = [0.027, 0.172]


def measure(experiment, folder):
    """The camera is 60 ms late, which neither the recorder nor the fit is told."""
    with SimulatedRig(TRUE, config=Config(camera=Camera(latency=0.06))) as rig:
        recorded = run(experiment, folder / "run", port=rig.port)
    assert_told_to_stop(rig)
    table = recorded.path.rename(folder / "table.csv")
    shutil.rmtree(folder / "run")
    return fit(table, GUESS)


def test_the_designed_input_beats_the_papers_errors_and_the_initial_one_does_far_worse(tmp_path):
    cart = CartPendulum()
    best = cf.design(
        cart.model, GUESS, cart.experiment, running_cost=cart.running_cost, information_weight=cart.information_weight
    )
    cf.write_csv(tmp_path / "input.csv", best.experiment.input, rate=200, names="acceleration", duration=5)
    designed = measure(tmp_path / "input.csv", tmp_path)
    initial = measure(cart.experiment, tmp_path)

    assert designed.converged
    assert 60 < float(re.search(r"measured (\S+) ms", str(designed))[1]) < 75
    assert (np.abs(designed.parameters / TRUE - 1) < PAPERS_ERRORS).all()
    assert (np.abs(designed.parameters - TRUE) < 5 * designed.standard_errors).all()
    # One run of a poor experiment can land near the truth by luck, so its error bars are judged, and their honesty.
    assert (initial.standard_errors > [5, 10] * designed.standard_errors).all()  # The camera's delay limits m1 in both.
    assert initial.standard_errors[1] > PAPERS_ERRORS[1] * TRUE[1]
    assert (np.abs(initial.parameters - TRUE) < 5 * initial.standard_errors).all()
