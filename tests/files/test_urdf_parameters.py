"""Motors, and parameters of which every value is a possible robot."""

import pickle

import numpy as np
import pytest

import casadi_fim as cf
from tests.files.urdf_arms import ARM, COUPLED, anywhere, least_inertia, motion, read, torques


def values_of(robot, standard):
    """The model's parameters, from changes to some standard ones."""
    groups = {name: robot.groups.get(name, {name: 1}) for name in robot.model.parameter_names}
    return robot.parameters + [sum(f * standard.get(key, 0) for key, f in group.items()) for group in groups.values()]


@pytest.mark.parametrize("gears", [np.diag([50, -80, 600]), COUPLED, [[40, 40, 0], [40, -40, 0], [0, 0, 90]]])
def test_motors_add_the_torques_of_their_own_shafts(gears, tmp_path):
    rigid, robot, gears = read(tmp_path), read(tmp_path, motors=gears), np.array(gears)
    (inertia, viscous, coulomb, offsets), ratios = (
        np.random.default_rng(0).uniform(1, 2, (4, 3)),
        np.abs(np.diag(gears)),
    )
    standard = {}
    for i, joint in enumerate(robot.joint_names):
        name = f"motor{i + 1}_{{}}" if np.count_nonzero(gears[i]) > 1 else f"{{}}_{joint}"
        standard[name.format("viscous")], standard[name.format("coulomb")] = viscous[i], coulomb[i]
        standard[f"Ia{i + 1}"], standard[f"offset_{joint}"] = inertia[i], offsets[i]
    _, qd, qdd = along = anywhere(robot)
    speeds, accelerations = qd @ gears.T, qdd @ gears.T
    shafts = (inertia * accelerations + viscous * speeds) / ratios**2 + coulomb / ratios * np.tanh(
        speeds / ratios / 0.05
    )
    expected = torques(rigid, along) + shafts @ gears + offsets
    np.testing.assert_allclose(torques(robot, along, values_of(robot, standard)), expected, atol=1e-9)
    assert cf.information(robot.model, robot.parameters, wave()).rank == len(robot.parameters)


def wave():
    times = np.arange(200) / 40
    q, qd, qdd = motion(times)
    return cf.Experiment(initial_state=np.r_[q[0], qd[0]], duration=5, input=cf.Signal(times, qdd), sample_times=times)


def test_a_lift_cannot_tell_its_mass_from_its_motor_and_its_offset(tmp_path):
    upright = ARM.replace('<axis xyz="1 0 0"/>', '<axis xyz="0 0 1"/>')
    robot = read(tmp_path, upright, locked=["turn", "lift"], motors=True, friction=False)
    assert robot.model.parameter_names == ("m1+Ia1", "offset_reach-9.81*Ia1")


def test_motors_may_be_true_or_gear_ratios(tmp_path):
    names = read(tmp_path, motors=True).model.parameter_names
    assert names == read(tmp_path, motors=[50, -80, 600]).model.parameter_names
    assert names[-4:] == ("offset_turn", "offset_lift", "offset_reach", "Ia3")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"motors": np.eye(2)}, "each of the 3 joints"),
        ({"motors": np.ones((3, 3))}, "singular"),
        ({"motors": "yes"}, "motors must be"),
        ({"physical": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, cause, tmp_path):
    with pytest.raises(cf.FimError, match=cause):
        read(tmp_path, **options)


def test_physical_parameters_start_at_the_files_robot(tmp_path):
    base, robot = read(tmp_path), read(tmp_path, physical=True)
    np.testing.assert_allclose(torques(robot, anywhere(base)), torques(base, anywhere(base)), atol=1e-12)
    assert [mean for mean, _ in robot.prior.values()] == robot.parameters.tolist() and base.prior is None
    assert "30 physical parameters and 6 of friction" in repr(robot)


def test_any_physical_parameters_give_a_positive_definite_mass_matrix(tmp_path):
    robot, rng = read(tmp_path, motors=COUPLED, physical=True), np.random.default_rng(0)
    for values in rng.normal(0, 3, (30, len(robot.parameters))):
        assert least_inertia(robot.model, rng.normal(0, 2, (5, 6)), values) > 0


def test_both_forms_take_the_same_parameters(tmp_path):
    inverse, forward = (read(tmp_path, motors=COUPLED, physical=True, form=form) for form in ("inverse", "forward"))
    values, (q, qd, qdd) = inverse.parameters + 0.2, anywhere(inverse)
    rates = forward.model.dynamics(0, np.c_[q, qd].T, torques(inverse, (q, qd, qdd), values).T, values)
    np.testing.assert_allclose(rates.full().T, np.c_[qd, qdd], atol=1e-9)


def test_the_prior_holds_what_the_torques_do_not_show(tmp_path):
    robot, true = read(tmp_path, physical=True, noise=0.01), read(tmp_path, ARM.replace('"0.8"', '"1.6"'))
    measured = cf.simulate(true.model, true.parameters, wave()).output(wave().sample_times)
    fit = cf.estimate(robot.model, robot.parameters, cf.Recording(wave(), measured), prior=robot.prior)
    assert fit.converged and np.abs(fit.residuals[0]).max() < 0.003
    assert fit["mass1"] == pytest.approx(1, abs=1e-6) and fit.standard_errors["mass1"] == pytest.approx(0.25)


def test_a_body_that_cannot_exist_gets_a_notice(tmp_path):
    with pytest.warns(cf.FimWarning, match="gives turret: one principal moment exceeds"):
        read(tmp_path, ARM.replace('izz="0.02"', 'izz="0.07"'), physical=True)


def test_a_copy_in_another_process_can_still_be_written(tmp_path):
    robot = pickle.loads(pickle.dumps(read(tmp_path, physical=True)))
    robot.write_urdf(tmp_path / "new.urdf", robot.parameters)
    assert (tmp_path / "new.urdf").read_text() == ARM
