import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from inspect import signature
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from tests.replay import replay
from tests.systems import gain_only, pendulum, reactor, symbols

SYSTEM = pendulum()
EFFORT = 0.01 * SYSTEM.torque**2
CRITERIA = {
    "E": lambda covariance: np.linalg.eigvalsh(covariance)[-1],
    "A": np.trace,
    "D": lambda covariance: np.linalg.det(covariance) ** (1 / len(covariance)),
    "condition": np.linalg.cond,
}


def design(start=SYSTEM.start, **options):
    best = cf.design(SYSTEM.model, SYSTEM.p, start, running_cost=EFFORT, **options)
    assert best.converged
    return best


def again(best, **options):
    return replay(SYSTEM.model, SYSTEM.p, best.experiment, running_cost=EFFORT, **options)


def test_design_takes_all_that_optimize_takes_with_the_same_defaults():
    assert set(signature(cf.optimize).parameters.values()) <= set(signature(cf.design).parameters.values())


def test_each_criterion_wins_at_its_own_game():
    designs = {name: design(criterion=name, scale=[2.0, 1.0]) for name in CRITERIA}
    replays = {name: again(best, atol=1e-16) for name, best in designs.items()}
    for name, criterion in CRITERIA.items():
        costs = {
            other: criterion(np.linalg.inv(run.information * [[4, 2], [2, 1]])) + run.running_cost
            for other, run in replays.items()
        }
        assert designs[name].cost == pytest.approx(costs[name], rel=1e-6)
        assert min(costs, key=costs.get) == name


@pytest.mark.parametrize("interest", ["k", [0], [SYSTEM.k]])
def test_a_nuisance_parameter_is_unknown_but_not_counted(interest):
    best = design(interest=interest)
    run = again(best)
    assert best.cost == pytest.approx(np.linalg.inv(run.information)[0, 0] + run.running_cost, rel=1e-6)
    assert "c (nuisance)" in repr(best)


def test_nuisance_parameters_need_not_be_identifiable():
    x, y, u, a, b, c = symbols("x y u a b c")
    model = cf.Model(states=[x, y], inputs=[u], parameters=[a, b, c], dynamics=[a * u, b * c * u])
    start = cf.Experiment(initial_state=[0, 0], duration=1, input=1)
    best = cf.design(model, [1, 2, 3], start, running_cost=u**2 / 2, interest="a")
    assert best.cost == pytest.approx(np.pi / np.sqrt(2), rel=1e-5)
    assert np.isinf(best.standard_errors).tolist() == [False, True, True]


def test_a_prior_is_in_the_parameters_own_units_whatever_the_scale():
    earlier = cf.information(SYSTEM.model, SYSTEM.p, SYSTEM.start.with_input(0.5), scale=[3.0, 7.0])
    matrix = replay(SYSTEM.model, SYSTEM.p, SYSTEM.start.with_input(0.5)).information
    for prior in (matrix, earlier):
        best = design(prior=prior, scale="relative", criterion="A")
        run = again(best)
        variances = np.diag(np.linalg.inv(run.information + matrix))
        assert best.cost == pytest.approx(np.sum(variances / np.square(SYSTEM.p)) + run.running_cost, rel=1e-6)
        np.testing.assert_allclose(best.standard_errors, np.sqrt(variances), rtol=1e-6)
        np.testing.assert_allclose(best.information.matrix, run.information * np.outer(SYSTEM.p, SYSTEM.p), rtol=1e-6)


def test_a_fit_serves_as_the_prior():
    sampled = SYSTEM.start.with_sample_times(np.linspace(0.1, 5, 50))
    clean = cf.simulate(SYSTEM.model, SYSTEM.p, sampled).output(sampled.sample_times)
    fit = cf.estimate(SYSTEM.model, SYSTEM.p, cf.Recording(sampled, clean))
    best = design(sampled, prior=fit)
    np.testing.assert_allclose(best.prior, replay(SYSTEM.model, SYSTEM.p, sampled).information, rtol=1e-5)
    assert (best.standard_errors < fit.standard_errors).all()


def test_with_a_prior_a_start_at_rest_still_moves():
    """The cost is 1 / (0.1 + F) + pi^2 F / 8."""
    system = gain_only()
    best = cf.design(system.model, [1], system.start.with_input(0), running_cost=system.u**2 / 2, prior=[[0.1]])
    assert best.cost == pytest.approx(np.pi / np.sqrt(2) - 0.1 * np.pi**2 / 8, rel=1e-5)


def test_one_sample_is_best_served_by_pushing_until_it_is_taken():
    system = gain_only()
    best = cf.design(system.model, [1], system.start.with_sample_times([0.37]), running_cost=system.u**2 / 2)
    assert best.cost == pytest.approx(np.sqrt(2 / 0.37), rel=1e-4)


def test_a_time_weight_shapes_the_information():
    def late(t):
        return 1.0 * (t >= 3)

    best = design(time_weight=late)
    run = again(best, time_weight=late, restarts=[3])
    assert best.cost == pytest.approx(1 / run.eigenvalues[0] + run.running_cost, rel=1e-6)
    plain = again(design(), time_weight=late, restarts=[3])
    assert best.cost < 1 / plain.eigenvalues[0] + plain.running_cost


def test_a_negative_running_cost_only_shifts_the_optimum():
    system = gain_only()
    best = cf.design(system.model, [1], system.start.with_input(0.01), running_cost=system.u**2 / 2 - 5)
    assert best.converged and best.cost == pytest.approx(np.pi / np.sqrt(2) - 5, rel=1e-5)


def test_a_stiff_model_is_designed_without_choosing_a_method():
    """The fast state follows the input, which leaves the one-gain problem."""
    fast, x, u, p = symbols("fast x u p")
    model = cf.Model(states=[fast, x], inputs=[u], parameters=[p], dynamics=[1e7 * (u - fast), p * fast], outputs=[x])
    best = cf.design(model, [1], cf.Experiment(initial_state=[0, 0], duration=1, input=1), running_cost=u**2 / 2)
    assert best.cost == pytest.approx(np.pi / np.sqrt(2), rel=1e-5)


def test_unidentifiable_parameters_are_named():
    cart = CartPendulum(("m1", "m2"), {"c": 0})
    with pytest.raises(cf.FimError, match=r"changing m1 by \+1% and m2 by \+1% together"):
        cf.design(cart.model, cart.parameters, cart.experiment, running_cost=cart.running_cost)


def test_a_parameter_that_cancels_only_to_rounding_is_named():
    angle, rate, push, mass, length = symbols("angle rate push mass length")
    swing = push - (mass * 9.81 * length * ca.sin(angle)) / (mass * length**2)
    model = cf.Model(states=[angle, rate], inputs=[push], parameters=[mass, length], dynamics=[rate, swing])
    with pytest.raises(cf.FimError, match="mass has no effect"):
        cf.design(model, [0.37, 0.9], cf.Experiment(initial_state=[1, 0], duration=3), running_cost=push**2)


def test_a_start_that_cannot_be_beaten_is_returned():
    system = gain_only()
    start = system.start.with_input(cf.Signal([0, 0.37], [1, 0], "hold")).with_sample_times([0.37])
    best = cf.design(system.model, [1], start, running_cost=0.01 * system.u**2, input_bounds=(-1, 1))
    assert best.cost <= best.initial_cost == pytest.approx(1 / 0.37**2 + 0.0037)


def test_starts_give_one_result_for_a_seed_on_any_workers():
    system = reactor()

    def costs(**options):
        options |= {"scale": "relative", "input_bounds": (300, 700), "hold": np.arange(8) / 8, "starts": 5}
        return cf.design(system.model, system.p, system.start, **options).start_costs.tolist()

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as processes:
        assert costs(seed=4) == costs(seed=4, executor=threads) == costs(seed=4, executor=processes) != costs(seed=5)


def test_threads_can_design_on_one_new_model():
    system = pendulum()
    options = {"running_cost": 0.01 * system.torque**2, "constraints": [system.angle <= 0.3]}
    with ThreadPoolExecutor(4) as threads:
        costs = set(threads.map(lambda _: cf.design(system.model, system.p, system.start, **options).cost, range(4)))
    assert costs == {cf.design(system.model, system.p, system.start, **options).cost}


def test_a_design_can_be_sent_to_another_process():
    best = design()
    copy = pickle.loads(pickle.dumps(best))
    assert repr(copy) == repr(best)
    np.testing.assert_allclose(copy.gain(1.0), best.gain(1.0))


def test_the_printed_errors_are_the_cramer_rao_bounds():
    best = design(input_bounds=(-0.1, 0.1))
    before, after = (
        np.sqrt(np.linalg.inv(replay(SYSTEM.model, SYSTEM.p, e).information)[1, 1])
        for e in (SYSTEM.start, best.experiment)
    )
    row = next(line.split() for line in repr(best).splitlines() if line.startswith("c "))
    assert [float(cell) for cell in row[1:]] == pytest.approx([0.2, before, after], rel=1e-4)
    assert "torque <= 0.1 all along" in repr(best) and best.message in repr(best)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"running_cost": None}, "Nothing limits the input"),
        ({"criterion": "G"}, "criterion"),
        ({"criterion": "condition", "interest": "k"}, "always 1"),
        ({"interest": ["mass"]}, "'mass'.*k, c"),
        ({"interest": [ca.SX.sym("other")]}, "not one of"),
        ({"interest": []}, "empty"),
        ({"prior": np.eye(3)}, "shape"),
        ({"prior": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"scale": "log"}, "relative"),
        ({"scale": "relative", "scenarios": [[9, 0]]}, "scale of c"),
        ({"information_weight": -1}, "information_weight"),
        ({"time_weight": lambda t: t - 1}, "never negative"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(cf.FimError, match=cause):
        cf.design(SYSTEM.model, SYSTEM.p, SYSTEM.start, **{"running_cost": EFFORT} | options)


def test_a_design_as_a_prior_brings_its_own_along_and_a_list_adds_up():
    first = design()
    second = design(prior=first)
    chained, listed = design(prior=second), design(prior=[first.information, second.information.matrix])
    for best in (chained, listed):
        np.testing.assert_allclose(best.prior, first.information.matrix + second.information.matrix)
    np.testing.assert_allclose(design(prior={"c": (0.2, 0.1)}).prior, np.diag([0, 100]))
