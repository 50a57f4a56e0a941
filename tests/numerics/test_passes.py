"""One contract for all engines, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from casadi_fim import Signal
from casadi_fim.errors import IntegrationError
from casadi_fim.numerics.curves.curve import Curve
from casadi_fim.numerics.curves.time_function import as_curve
from casadi_fim.numerics.integrator import Integrator
from casadi_fim.numerics.kernel import Kernel
from casadi_fim.numerics.passes import Pass, Schedule

pytestmark = [
    pytest.mark.usefixtures("engine"),
    pytest.mark.parametrize("engine", ["native", "hidden", "interpreted"], indirect=True),
]

t, y, u, a = ca.SX.sym("t"), ca.SX.sym("y", 2), ca.SX.sym("u"), ca.SX.sym("a", 2, 2)
LINEAR = Kernel(t, y, u, ca.vec(a.T), a @ y + ca.vertcat(0, u))
ROTATION, DOUBLE_INTEGRAL = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 1], [0, 0]])


def run(matrix, start, end, curve=None, *, backward=False, restarts=(), tolerance=1e-10, integrator=None, **options):
    """y' = matrix y + (0, curve), between 0 and `end`."""
    curve = curve or Curve.constant(np.zeros(1), end)
    schedule = Schedule.across(0.0, end, [curve]).restarting_at(np.array(restarts))
    schedule = schedule.reversed() if backward else schedule
    task = Pass(schedule, np.array(start, dtype=float), [curve], np.ravel(matrix), tolerance, **options)
    return (integrator or Integrator(LINEAR, np.ones(2))).run(task)


def circle(times):
    return np.c_[np.sin(times), np.cos(times)]


@pytest.mark.parametrize("backward", [False, True])
def test_the_end_the_samples_and_the_stored_curve(backward):
    times, dense = np.array([0, 0, 0.3, 2, 2, 2 + 1e-12, 7.5, 9]), np.linspace(0, 9, 1001)
    ends = circle([0.0, 9.0])[:: -1 if backward else 1]
    outcome = run(ROTATION, ends[0], 9.0, backward=backward, restarts=[2.0, 5.0], sample_times=times, stored=1)
    assert_allclose(outcome.end, ends[1], atol=2e-8)
    assert_allclose(outcome.samples, circle(times), atol=2e-8)
    assert_allclose(outcome.curve(dense), np.sin(dense)[:, None], atol=2e-8)
    assert_allclose([outcome.lows, outcome.highs], [[-1, -1], [1, 1]], atol=0.02)


@pytest.mark.parametrize("backward", [False, True])
def test_jumps_are_added_on_entering_a_segment_and_a_sample_there_is_the_left_limit(backward):
    jumps = np.array([[1.0, 0], [10, 0], [100, 0]])
    times = np.array([0.5, 1, 1.5, 2, 2.5])
    outcome = run(
        np.zeros((2, 2)), [0, 7], 3.0, backward=backward, restarts=[1, 2], jumps=jumps, sample_times=times, stored=2
    )
    levels = [111, 110, 100] if backward else [1, 11, 111]
    assert_allclose(outcome.end, [111, 7])
    assert_allclose(outcome.curve(times[::2])[:, 0], levels)
    assert_allclose(outcome.samples[:, 0], [111, 111, 110, 110, 100] if backward else [1, 1, 11, 11, 111])


@pytest.mark.parametrize("backward", [False, True])
def test_events_follow_samples_and_precede_jumps(backward):
    data, held = ca.SX.sym("data", 2), Signal([0, 1], [5, 7], "hold")
    kernel = Kernel(t, y, u, ca.SX(0, 1), ca.vertcat(0, 1), event=(data, ca.vertcat(data[0] * y[0] + data[1] * u, t)))
    schedule, times = Schedule.across(0.0, 2.0, [held]), np.array([0, 0.5, 1, 1, 2])
    rows, jumps = np.array([[2.0, 0], [3, 1], [1, 1], [2, 0], [-1, 0]]), np.array([[100.0, 0], [1000, 0]])
    task = Pass(
        schedule.reversed() if backward else schedule,
        np.array([1.0, 0]), [held], np.empty(0), 1e-10, np.array([0, 1, 2.0]), 2, jumps, times, rows,
    )  # fmt: skip
    outcome = Integrator(kernel, np.ones(2)).run(task)
    before, samples = ([-5380, -1795, -1802, -901, 1001], [-10760, -1795, -1001]) if backward else (
        [1, 102, 311, 318, 1636], [1, 311, 1636]
    )  # fmt: skip
    assert_allclose(outcome.before_events[:, 0], before)
    assert_allclose(outcome.samples[:, 0], samples)
    assert_allclose(outcome.end, [-10760, 0] if backward else [-1636, 2])
    assert_allclose(outcome.curve(0.75), [-1795 if backward else 311, 0.75])


def test_a_backward_pass_with_jumps_is_the_adjoint_of_sampling():
    matrix, times = np.array([[-0.2, 1], [-4, -0.1]]), np.array([0.7, 1.1, 3.0])
    weights = np.random.default_rng(0).normal(size=(3, 2))
    costate = run(-matrix.T, [0, 0], 3.0, backward=True, restarts=times, jumps=weights).end
    assert_allclose(costate, sum(w @ expm(matrix * s) for w, s in zip(weights, times, strict=True)), atol=1e-7)


def test_a_stored_curve_drives_a_later_pass():
    sine = run(ROTATION, [0, 1], 6.0, stored=1).curve
    assert_allclose(run(DOUBLE_INTEGRAL, [-np.sin(6), -np.cos(6)], 6.0, sine, backward=True).end, [0, -1], atol=1e-7)


@pytest.mark.parametrize("stiff", [False, True])
def test_the_error_falls_with_the_tolerance(stiff):
    dense, errors = np.linspace(0, 20, 2001), []
    for tolerance in (tolerances := np.geomspace(1e-5, 1e-11, 7)):
        integrator = Integrator(LINEAR, np.ones(2))
        integrator.stiff = stiff
        outcome = run(ROTATION, [0, 1], 20.0, tolerance=tolerance, stored=2, integrator=integrator)
        errors.append(np.abs(outcome.curve(dense) - circle(dense)).max())
        # A step may err by the tolerance times |y| + size, in the mean square of two components.
        assert errors[-1] < 2 * np.sqrt(2) * outcome.steps * tolerance
    assert np.polyfit(np.log(tolerances), np.log(errors), 1)[0] == pytest.approx(5 / 6 if stiff else 1, abs=0.2)


@pytest.mark.parametrize("seconds", [1e-12, 1e9])
@pytest.mark.parametrize("sizes", [(1e-12, 1e-12), (1e9, 1e-9)])
def test_accuracy_does_not_depend_on_units(seconds, sizes):
    sizes, dense = np.array(sizes), np.linspace(0, 9, 200)
    matrix = ROTATION * np.outer(sizes, 1 / sizes) / seconds
    curve = run(matrix, [0, sizes[1]], 9 * seconds, stored=2).curve
    assert_allclose(curve(dense * seconds) / sizes, circle(dense), atol=2e-7)


@pytest.mark.parametrize("backward", [False, True])
def test_a_held_input_loses_no_digits(backward):
    generator = np.random.default_rng(1)
    times, values = np.r_[0, np.sort(generator.uniform(0, 4, 60))], generator.normal(size=61)
    end = run(np.zeros((2, 2)), [0, 0], 4.0, Signal(times, values, "hold"), backward=backward).end
    assert end[1] == pytest.approx(values @ np.diff(np.r_[times, 4]) * (-1 if backward else 1), abs=1e-12)


def test_corners_one_rounding_apart():
    signal = Signal([0, 0.3, 0.1 + 0.2, 1 - 1e-16], [1, 50, 2, 9], "hold")
    outcome = run(np.zeros((2, 2)), [0, 0], 1.0, signal, stored=2)
    assert_allclose(outcome.curve([0.3, 1.0])[:, 1], [0.3, 1.7], rtol=1e-12)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("centre", [3.21, 7.77])
def test_a_smooth_pulse_after_a_quiet_stretch_is_not_missed(centre, backward):
    pulse = as_curve(lambda s: np.exp(-(((s - centre) / 0.004) ** 2)), 10.0, "input")
    end = run(np.zeros((2, 2)), [0, 0], 10.0, pulse, backward=backward, tolerance=1e-8).end
    assert abs(end[1]) == pytest.approx(0.004 * np.sqrt(np.pi), rel=1e-5)


@pytest.mark.parametrize("backward", [False, True])
def test_a_stiff_pass_changes_method_and_resolves_its_layer(backward):
    matrix, integrator = np.array([[-1.0, 0], [1e7, -1e7]]), Integrator(LINEAR, np.ones(2))
    outcome = run(
        -matrix if backward else matrix, [1, 0], 2.0, backward=backward, stored=2, integrator=integrator, tolerance=1e-8
    )
    elapsed = np.geomspace(1e-8, 2, 50)
    exact = (np.exp(-elapsed) - np.exp(-1e7 * elapsed)) / (1 - 1e-7)
    assert_allclose(outcome.curve(2 - elapsed if backward else elapsed)[:, 1], exact, atol=1e-6)
    assert integrator.stiff
    assert outcome.steps < 2000


@pytest.mark.parametrize("speed", [1e3, 1e4, 1e5])
@pytest.mark.parametrize("seed", range(4))
def test_stiffness_is_noticed_at_the_tight_tolerance(speed, seed):
    """There the error test can keep Adams's steps so short that its iteration never fails."""
    generator, (x, u) = np.random.default_rng(seed), (ca.SX.sym("x", 3), ca.SX.sym("u"))
    slow = ca.sin(generator.normal(size=(3, 3)) @ x) - x + 1
    kernel = Kernel(ca.SX.sym("t"), x, ca.SX(0, 1), u, slow + ca.vertcat(0, 0, speed * (x[0] - x[2])))
    task = Pass(Schedule.across(0.0, 40.0), np.zeros(3), [], np.zeros(1), 1e-10)
    assert Integrator(kernel, np.ones(3)).run(task).steps < 20_000


def test_a_long_oscillation_keeps_its_phase():
    assert_allclose(run(ROTATION, [0, 1], 3000.0).end, circle([3000.0])[0], atol=1e-5)


def test_a_component_that_is_only_rounding_noise_does_no_harm():
    noise = ca.sin(y[0]) ** 2 + ca.cos(y[0]) ** 2 - 1
    integrator = Integrator(Kernel(t, y, u, ca.vec(a.T), ca.vertcat(ca.cos(t), noise)), np.ones(2))
    for _ in range(2):
        curve = run(ROTATION, [0, 0], 9.0, stored=2, integrator=integrator, tolerance=1e-8).curve
        assert_allclose(curve(9.0), [np.sin(9), 0], atol=1e-6)


def test_an_integrator_follows_new_constants_and_curves_and_survives_a_failure():
    integrator = Integrator(LINEAR, np.ones(2))
    for level in (1.0, -3.0):
        ramp = Signal([0, 1, 2], [0, level, 2 * level], "cubic")
        assert_allclose(run(DOUBLE_INTEGRAL, [0, 0], 2.0, ramp, integrator=integrator).end, [level * 4 / 3, level * 2])
        with pytest.raises(IntegrationError, match="blows up"):
            run(1000 * np.eye(2), [1, 1], 2.0, integrator=integrator, tolerance=1e-6)
        assert_allclose(run(ROTATION, [0, 1], 2.0, integrator=integrator).end, circle([2.0])[0], atol=1e-8)


def test_a_trial_that_is_far_slower_than_the_passes_before_is_given_up():
    integrator = Integrator(LINEAR, np.ones(2))
    run(ROTATION, [0, 1], 1.0, integrator=integrator)
    curve = Curve.constant(np.zeros(1), 1.0)
    wild = Pass(Schedule.across(0.0, 1.0), np.array([0.0, 1]), [curve], 1e5 * ROTATION.ravel(), 1e-10)
    with pytest.raises(IntegrationError, match="too many steps"):
        integrator.run(wild, trial=True)


def test_a_start_that_is_not_finite_is_refused():
    with pytest.raises(IntegrationError, match="cannot start"):
        run(ROTATION, [np.nan, 1], 1.0)
