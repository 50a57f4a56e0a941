import math

from casadi_fim.control.line_search import Trial, armijo


def along(cost, slope, limit=math.inf):
    return lambda step: None if step > limit else Trial(step, None, cost(step) - cost(0), slope * step)


def test_a_failed_integration_only_shortens_the_step():
    trial = armijo(along(lambda s: (s - 1) ** 2, -2, limit=1e-3), 1.0, 1e-12)
    assert 1e-4 < trial.step <= 1e-3


def test_an_overshoot_is_cut_back_to_the_parabolas_minimum():
    assert math.isclose(armijo(along(lambda s: (s - 0.2) ** 2, -0.4), 1.0, 1e-12).step, 0.2)


def test_a_timid_step_is_extended():
    assert armijo(along(lambda s: (s - 1000) ** 2, -2000), 1.0, 1e-12).step > 200


def test_no_trial_is_returned_when_none_descends():
    assert armijo(along(lambda s: s, -1), 1.0, 1e-9) is None
    assert armijo(along(lambda s: -s, -1, limit=0), 1.0, 1e-9) is None
