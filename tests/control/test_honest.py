"""What a solve says about itself is true, on problems that tempt a local method to say otherwise."""

import logging

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.control.descent.convergence import Figures, convergence_check
from tests.families import FAMILIES, verdict
from tests.replay import replay
from tests.systems import symbols

x, v, a, u, t = symbols("x v a u t")
DOUBLE, TRIPLE = (
    cf.Model(states=[x, v], inputs=u, dynamics=[v, u]),
    cf.Model(states=[x, v, a], inputs=u, dynamics=[v, a, u]),
)
LEAST_TIME = {"running_cost": 1, "input_bounds": (-1, 1)}


def lowest(best):
    return best.trajectory.state(np.linspace(0, best.experiment.duration, 100_001))[:, 0].min()


def move(**options):
    start, limits = cf.Experiment(initial_state=[0, 0], duration=1), {"final_constraints": [x == 1, v == 0]}
    return cf.optimize(DOUBLE, [], start, **{"running_cost": u**2 / 2, **limits, **options})


@pytest.mark.parametrize("family", FAMILIES)
def test_ipopt_finds_nothing_better_near_a_result(family):
    kind, figures = verdict(FAMILIES[family](0))
    assert kind == "right", figures


@pytest.mark.parametrize(("duration", "input"), [(10, 0.1), (30, 0), (100, 0), (100, 0.1)])
def test_time_at_rest_on_a_limit_leaves_robbinss_optimum_as_it_is(duration, input):
    """The value is that of collocation with IPOPT on 1,500 intervals."""
    start = cf.Experiment(initial_state=[1, -2, 0], duration=duration, input=input)
    limits = {"constraints": [x >= 0], "final_constraints": [TRIPLE.states == 0]}
    best = cf.optimize(TRIPLE, [], start, running_cost=3 * x + u**2 / 2, **limits)
    assert best.converged and best.cost == pytest.approx(19.432, rel=2e-4)
    assert lowest(best) > -1e-4


def test_a_start_that_falls_far_does_not_widen_the_tolerance_on_a_floor():
    start = cf.Experiment(initial_state=[1, -2], duration=1000)
    best = cf.optimize(DOUBLE, [], start, running_cost=3 * x + u**2 / 2, constraints=[x >= 0])
    assert best.converged and best.cost == pytest.approx(2.866, rel=5e-4)
    assert lowest(best) > -1e-4


@pytest.mark.parametrize("guess", [0.02, 1, 5, 100])
def test_the_least_time_does_not_depend_on_the_guessed_duration(guess):
    start = cf.Experiment(initial_state=[1, 2], duration=cf.Free(guess, 0.01))
    best = cf.optimize(DOUBLE, [], start, final_constraints=[x == 0, v == 0], **LEAST_TIME)
    assert best.converged and best.cost == pytest.approx(2 + 2 * np.sqrt(3), rel=2e-4)


@pytest.mark.parametrize("guess", [0.3, 1, 3])
def test_a_duration_grows_five_hundredfold_under_a_speed_limit(guess):
    start = cf.Experiment(initial_state=[0, 0], duration=cf.Free(guess, 0.01))
    best = cf.optimize(DOUBLE, [], start, constraints=[v <= 20], final_constraints=[x == 1e4, v == 0], **LEAST_TIME)
    assert best.converged and best.cost == pytest.approx(1e4 / 20 + 20, rel=2e-4)


@pytest.mark.parametrize("input", [0, 0.1])
def test_the_dielectrophoretic_particle(input):
    """Chang, Petit and Rouchon, 2006."""
    model = cf.Model(states=[x, v], inputs=u, dynamics=[v * u - 0.75 * u**2, u - v])
    start = cf.Experiment(initial_state=[1, 0], duration=cf.Free(1, 0.01), input=input)
    best = cf.optimize(model, [], start, final_constraints=[x == 2], **LEAST_TIME)
    assert best.converged and best.cost == pytest.approx(7.8113, rel=2e-4)


def test_a_start_that_washes_a_digester_out_is_restored():
    algae, substrate, bacteria = symbols("algae substrate bacteria")
    light, growth = ca.fmax(0, ca.sin(np.pi * t / 5)) ** 2, 0.1 * substrate / (substrate + 0.05)
    rates = [
        (light / (1 + algae) - 0.005 - u) * algae, u * (algae - substrate) - growth * bacteria, (growth - u) * bacteria,
    ]  # fmt: skip
    model = cf.Model(states=[algae, substrate, bacteria], inputs=u, time=t, dynamics=rates)
    first = [cf.Free(0.15, 0.05, 0.25), cf.Free(2.75, 0.5, 5), cf.Free(1.75, 0.5, 3)]
    limits = {"input_bounds": (0, 1), "constraints": [bacteria >= 0.001]}
    start = cf.Experiment(initial_state=first, duration=300, input=0.5)
    best = cf.optimize(model, [], start, running_cost=-growth * bacteria / 3, **limits)
    assert best.converged and best.cost == pytest.approx(-19.07, rel=1e-3)


def test_constraints_that_the_start_moves_only_in_the_second_order():
    """The free-flying robot of Betts (2010), from no thrust. At its heading, cos() is rounding noise."""
    state, thrust = ca.SX.sym("state", 6), ca.SX.sym("thrust", 4)
    left, right = thrust[0] - thrust[1], thrust[2] - thrust[3]
    rates = [state[3:], (left + right) * ca.cos(state[2]), (left + right) * ca.sin(state[2]), 0.2 * (left - right)]
    start = cf.Experiment(initial_state=[-10, -10, np.pi / 2, 0, 0, 0], duration=12)
    options = {"running_cost": ca.sum1(thrust), "input_bounds": (0, 1), "final_constraints": [state == 0]}
    best = cf.optimize(cf.Model(states=state, inputs=thrust, dynamics=rates), [], start, **options)
    assert best.converged and best.cost < 1.001 * 7.91015  # His optimum is a local one.
    np.testing.assert_allclose(replay(best.trajectory.model, [], best.experiment).state(12.0), 0, atol=1e-3)


@pytest.mark.parametrize("duration", [1e3, 1e4])
def test_a_hamiltonian_that_is_concave_in_the_state_takes_few_steps(duration):
    """The hypersensitive problem of Rao and Mease (2000), whose cost does not depend on a long duration."""
    model, start = cf.Model(states=x, inputs=u, dynamics=u - x**3), cf.Experiment(initial_state=[1], duration=duration)
    best = cf.optimize(model, [], start, running_cost=x**2 + u**2, final_constraints=[x == 1.5], max_iterations=40)
    assert best.converged and best.cost == pytest.approx(6.7241, rel=1e-4)


def test_the_message_gives_the_remaining_gain_in_the_costs_units():
    for weight in (1e-6, 1e6):
        best = move(running_cost=weight * u**2 / 2, constraints=[v <= 1.3])
        exact, said = weight * 4 * 1.3**3 / (9 * (1.3 - 1)) * 2, float(best.message.split("about ")[1].split()[0])
        assert best.converged and best.cost - exact < 3 * said < 1e-3 * exact


def test_each_ending_has_its_status(tmp_path):
    def stop(step):
        raise StopIteration

    endings = {
        cf.Status.CONVERGED: move(),
        cf.Status.MAX_ITERATIONS: move(constraints=[v <= 1.3], max_iterations=1),
        cf.Status.STOPPED: move(callback=stop),
        cf.Status.UNBOUNDED: move(running_cost=-u, final_constraints=None),
    }
    for status, best in endings.items():
        cf.save(best, tmp_path / "best.json")
        assert best.status is status is cf.load(tmp_path / "best.json").status
        assert best.converged == (status is cf.Status.CONVERGED)


def test_nothing_is_called_impossible_while_iterations_were_short():
    options = {"input_bounds": (-1, 1), "final_constraints": [x == 2]}
    steps = []
    with pytest.raises(cf.FimError, match="cannot be met"):
        move(callback=steps.append, **options)
    best = move(max_iterations=len(steps) - 2, **options)
    assert best.status is cf.Status.MAX_ITERATIONS and "x == 2 at the end is not met" in best.message


def test_the_log_has_a_row_for_each_iterate(caplog):
    with caplog.at_level(logging.DEBUG, "casadi_fim"):
        best = move(constraints=[v <= 1.3])
    header, *rows = (record.getMessage().split() for record in caplog.records)
    assert header[:3] == ["iter", "cost", "violation"] and {len(row) for row in rows} == {len(header)}
    assert [float(row[1]) for row in rows] == pytest.approx([step.cost for step in best.history], rel=1e-7)


@pytest.mark.parametrize(
    ("change", "is_done"),
    [({}, True), ({"predicted_decrease": 2e-4}, False), ({"duality_gap": 6e-5}, False), ({"violation": 1.0}, False),
     ({"discretisation_error": 2e-2}, False), ({"cost_scale": 10.0}, False), ({"predicted_decrease": np.nan}, False)],
)  # fmt: skip
def test_every_figure_can_hold_up_the_stop(change, is_done):
    figures = Figures(100.0, predicted_decrease=5e-5, duality_gap=1e-5, discretisation_error=1e-3, violation=0.1)
    assert convergence_check(figures._replace(**change), 1e-6, 1e-4) == is_done
