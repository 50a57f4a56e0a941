import casadi as ca
import pytest

import casadi_fim as cf

x, k, size, t = map(ca.SX.sym, ["x", "k", "size", "t"])


def test_a_sample_finds_a_pulse_that_is_only_in_an_output():
    pulse = size * ca.exp(-(((t - 37) / 0.05) ** 2))
    model = cf.Model(states=[x], parameters=[k, size], time=t, dynamics=[-k * x], outputs=[x + pulse])
    start = cf.Experiment(initial_state=[1], duration=100, sample_times=cf.Free([1, 2], 0, 100))
    best = cf.design(model, [0.1, 1], start, criterion="D")
    assert best.experiment.sample_times == pytest.approx([10, 37], abs=0.02)


def test_a_design_says_when_a_sample_sits_on_a_switch_that_it_can_move():
    model = cf.Model(states=[x], parameters=[k, size], dynamics=[-k * x - ca.if_else(x > 1, size, 0)], noise=0.1)
    doses = [cf.Dose(0, "x", cf.Free(2, 0, 4)), cf.Dose(5, "x", cf.Free(0.5, 0, 2))]
    start = cf.Experiment(initial_state=[0], duration=10, doses=doses, sample_times=cf.Free([1, 3, 7], 0, 10))
    best = cf.design(model, [0.3, 0.5], start, criterion="D")
    levels = best.trajectory.state(best.experiment.sample_times)
    assert abs(levels - 1).min() < 1e-3
    assert not best.converged and "on a switch" in best.message


@pytest.mark.parametrize("options", [{"input_bounds": (0, 1)}, {"input_rate_bounds": (-1, 1)}, {"hold": [1]}])
def test_limits_on_inputs_are_refused_for_a_model_that_has_none(options):
    model = cf.Model(states=[x], parameters=[k], dynamics=[-k * x])
    with pytest.raises(cf.FimError, match="has none"):
        cf.design(model, [1], cf.Experiment(initial_state=[cf.Free(1, 0, 2)], duration=2), **options)
