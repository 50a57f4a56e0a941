import numpy as np
import pytest

import casadi_fim as cf
from tests.estimation.linear import drop, falling
from tests.estimation.published import recording, symbols

TIMES = np.linspace(0.2, 2, 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "falling"}, "must be a casadi_fim.Model"),
        ({"guess": [1]}, r"guess must have 2 values \(pull, jerk\)"),
        ({"guess": [1, np.nan]}, "guess holds NaN"),
        ({"recordings": []}, "recordings is empty"),
        ({"recordings": np.zeros((10, 2))}, "must be a casadi_fim.Recording"),
        ({"recordings": [drop(TIMES), recording(TIMES, TIMES, [0, 0])]}, "Recording 1 has 1 columns.*height, speed"),
        ({"recordings": recording(TIMES, np.ones((10, 2)), [0])}, "initial_state must have 2 values"),
        ({"recordings": recording(TIMES, np.full((10, 2), np.nan), [0, 0])}, "Every measurement is missing"),
        ({"bounds": (2, 3)}, "pull, 1, lies outside its bounds"),
        ({"bounds": (1, 0)}, "no room"),
        ({"fixed": ["mass"]}, "fixed holds 'mass'.*pull, jerk"),
        ({"fixed": {"pull": 3}}, "fixed must be a list of names"),
        ({"fixed": ["pull", "jerk"]}, "nothing to fit"),
        ({"fit_initial_state": ["x"]}, "fit_initial_state holds 'x'.*height, speed"),
        ({"method": "lm"}, "method must be one of auto"),
        ({"noise": np.eye(2)}, "Known noise goes in the Model"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"tolerance": 0}, "tolerance must be one positive number"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"callback": 3}, "callback must be a function"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_estimate_names_the_cause(change, message):
    with pytest.raises(cf.FimError, match=message):
        cf.estimate(**{"model": falling(), "guess": [1, 1], "recordings": drop(TIMES)} | change)


def test_some_initial_states_cannot_be_fitted_beside_a_formula():
    run = recording(TIMES, np.ones((10, 2)), [*symbols("pull"), 0])
    with pytest.raises(cf.FimError, match="parameters too"):
        cf.estimate(falling(), [1, 1], run, fit_initial_state=["speed"])


def test_a_model_that_is_nowhere_defined():
    x, k = symbols("x k")
    model = cf.Model(states=[x], parameters=[k], dynamics=[k / x])
    with pytest.raises(cf.FimError, match=r"cannot start from the guess.*NaN"):
        cf.estimate(model, [1], recording(TIMES[:2], [1, 2], [0]))


def test_a_fits_methods_name_the_cause():
    fit = cf.estimate(falling(), [1, 2], drop(TIMES), fixed="jerk")
    with pytest.raises(cf.FimError, match="level must be one number between 0 and 1"):
        fit.confidence_intervals(95)
    with pytest.raises(cf.FimError, match="jerk was fixed"):
        fit.profile("jerk")
    with pytest.raises(cf.FimError, match="did not converge"):
        cf.estimate(falling(), [1, 2], drop(TIMES), max_iterations=0).profile()


def test_an_interrupt_in_the_callback_stops_the_fit():
    def interrupt(step):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cf.estimate(falling(), [1, 2], drop(TIMES), callback=interrupt)
