import casadi as ca
import numpy as np
import pytest

import casadi_fim as cf
from tests.files.urdf_trees import RandomTree

FINGERS = ["panda_finger_joint1", "panda_finger_joint2"]
PINOCCHIO = {  # Version 4.1, at q = 0.1 i, qd = 0.2 i and qdd = 0.3 i.
    "ur5_robot": ((), 36, [1.121621831, -52.41046147, -11.63613103, 0.8070792575, 0.4136967224, 0.04341954346]),
    "panda": (
        FINGERS,
        43,
        [0.089821701, -6.141962711, 0.719877837, -6.572723592, -0.243918351, 2.853520186, -0.011693984],
    ),
    "double_pendulum_simple": ((), 6, [-0.118091525, -0.082451634]),
}
INERTIAL = """<inertial><origin xyz="0 0 -0.5"/><mass value="2"/>
  <inertia ixx="0.1" iyy="0.1" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>"""
LIMIT = '<limit lower="-1" upper="2" velocity="3" effort="20"/>'
PENDULUM = f"""<robot name="pendulum"><link name="frame"/><link name="rod">{INERTIAL}</link>
  <joint name="pivot" type="revolute"><parent link="frame"/><child link="rod"/><axis xyz="0 1 0"/>
    {LIMIT}<dynamics damping="0.3" friction="0.2"/></joint></robot>"""
SLIDER = f"""<link name="bob">{INERTIAL}</link><joint name="slide" type="prismatic">
  <parent link="rod"/><child link="bob"/><axis xyz="0 0 -1"/>{LIMIT}</joint></robot>"""


@pytest.fixture
def read(tmp_path):
    def read(text=PENDULUM, **options):
        (tmp_path / "robot.urdf").write_text(text)
        return cf.read_urdf(tmp_path / "robot.urdf", **options)

    return read


def torques(robot, q, qd, qdd):
    return robot.model.output(0, np.r_[q, qd], qdd, robot.parameters).full().ravel()


@pytest.mark.filterwarnings("ignore:The file leaves limits")
@pytest.mark.parametrize("name", PINOCCHIO)
def test_published_robots_have_their_torques_and_ranks(name, shared_data):
    locked, rank, expected = PINOCCHIO[name]
    robot = cf.read_urdf(shared_data / "urdf" / f"{name}.urdf", locked=locked, friction=False)
    steps = np.arange(1, len(expected) + 1)
    np.testing.assert_allclose(torques(robot, 0.1 * steps, 0.2 * steps, 0.3 * steps), expected, atol=1e-8, rtol=0)
    assert len(robot.parameters) == rank


@pytest.mark.parametrize("seed", range(8))
def test_random_trees_obey_lagrange_in_both_forms(seed, tmp_path):
    tree, rng = RandomTree(seed), np.random.default_rng(seed)
    options = {"locked": {"j1": 0.7} if seed > 3 else {}, "gravity": (0, 0, -9.81) if seed % 3 else (1, 2, 3)}
    robot = cf.read_urdf(tree.write(tmp_path / "tree.urdf"), friction=False, **options)
    forward = cf.read_urdf(tmp_path / "tree.urdf", friction=False, form="forward", **options)
    q, qd, qdd = rng.uniform(-2, 2, (3, len(robot.joint_names)))
    expected = tree.torques(robot.joint_names, **options)(q, qd, qdd).full().ravel()
    np.testing.assert_allclose(torques(robot, q, qd, qdd), expected, atol=1e-9, rtol=0)
    rates = forward.model.dynamics(0, np.r_[q, qd], expected, forward.parameters)
    np.testing.assert_allclose(rates.full().ravel(), np.r_[qd, qdd], atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_there_is_a_base_parameter_for_each_way_that_masses_can_change_the_torques(seed, tmp_path):
    tree, rng = RandomTree(seed, count=3), np.random.default_rng(seed)
    robot = cf.read_urdf(tree.write(tmp_path / "tree.urdf"), friction=False)
    motions, columns = rng.uniform(-2, 2, (3, 3, 20)), []
    for _ in range(30):
        tree.weigh(rng)
        columns.append(tree.torques(robot.joint_names, {})(*motions).full().ravel())
    assert len(robot.parameters) == np.linalg.matrix_rank(columns, tol=1e-9)


@pytest.mark.parametrize("digits", [4, 6, 9])
def test_rounded_right_angles_add_no_parameters_and_cost_no_accuracy(digits, tmp_path):
    tree, motion = RandomTree(3), np.random.default_rng(0).uniform(-2, 2, (3, 6))
    square = cf.read_urdf(tree.write(tmp_path / "tree.urdf"))
    for joint in tree.joints:
        joint["rpy"] = joint["rpy"].round(digits)
    robot = cf.read_urdf(tree.write(tmp_path / "tree.urdf"))
    motion = motion[:, : len(robot.joint_names)]
    assert robot.model.parameter_names == square.model.parameter_names
    expected = tree.torques(robot.joint_names, {})(*motion).full().ravel()
    np.testing.assert_allclose(torques(robot, *motion), expected, atol=1e-9, rtol=0)


def test_a_pendulum_has_its_textbook_parameters_and_friction(read):
    robot = read(slip_speed=0.1)
    assert robot.model.parameter_names == ("Iyy1", "mx1", "mz1", "viscous_pivot", "coulomb_pivot")
    np.testing.assert_allclose(robot.parameters, [0.6, 0, -1, 0.3, 0.2])
    expected = 0.6 * 2 + 9.81 * np.sin(0.4) + 0.3 * 0.07 + 0.2 * np.tanh(0.7)
    assert torques(robot, 0.4, 0.07, 2) == pytest.approx([expected])
    assert "Iyy1" in repr(robot) and robot.rest_state.tolist() == [0.5, 0]


@pytest.mark.parametrize("others", ["0.1", "0"])
def test_what_rounding_leaves_of_a_moment_is_zero(others, read):
    text = PENDULUM.replace('"0.1"', f'"{others}"')
    rounded, exact = (read(text.replace('izz="0.01"', f'izz="{moment}"')) for moment in ("-5e-20", "0"))
    assert rounded.parameters.tolist() == exact.parameters.tolist()


def test_names_tell_what_is_grouped(read):
    second = SLIDER.replace("prismatic", "revolute").replace('"0 0 -1"/>', '"0 1 0"/><origin xyz="0 0 -0.8"/>')
    groups = read(PENDULUM.replace("</robot>", second)).groups
    assert groups["Iyy1+0.64*m2"] == pytest.approx({"Iyy1": 1, "m2": 0.64})
    assert groups["mz1-0.8*m2"] == pytest.approx({"mz1": 1, "m2": -0.8})


def test_the_limits_are_the_files(read):
    def broken(robot, state, input):
        model = robot.model
        held = ca.Function("held", [model.states, model.inputs, model.parameters], [ca.vertcat(*robot.constraints)])
        return np.flatnonzero(held(state, input, robot.parameters).full() == 0).tolist()

    inverse, forward = read(), read(form="forward")
    cases = [([0, 0], 33), ([-1.1, 0], 0), ([2.1, 0], 0), ([0, -3.1], 0), ([0, 3.1], 0), ([0, 0], -34), ([0, 0], 34)]
    assert [broken(inverse, *case) for case in cases] == [[], [0], [1], [2], [3], [4], [5]]
    assert len(forward.constraints) == 4 and np.ravel(forward.input_bounds).tolist() == [-20, 20]
    assert np.ravel(inverse.input_bounds).tolist() == [-6, 6]
    assert read(PENDULUM.replace("<limit", '<limit acceleration="9"')).input_bounds[1] == 9
    assert read(PENDULUM.replace("<limit", '<limit drake:acceleration="8"')).input_bounds[1] == 8
    assert len(read(PENDULUM.replace("revolute", "continuous")).constraints) == 4


def test_limits_that_were_never_filled_in_get_a_notice(read):
    with pytest.warns(cf.FimWarning, match=r"pivot \(position, velocity, effort\)"):
        robot = read(PENDULUM.replace(LIMIT, '<limit lower="0" upper="0" velocity="0" effort="0"/>'))
    assert robot.constraints == [] and robot.input_bounds[1] == np.inf and robot.rest_state.tolist() == [0, 0]


def test_a_joint_that_mimics_a_locked_one_is_held_with_it(read):
    follower = SLIDER.replace("bob", "weight").replace("slide", "follow")
    follower = follower.replace("<axis", '<mimic joint="slide" multiplier="2" offset="0.1"/><axis')
    text = PENDULUM.replace("</robot>", SLIDER).replace("</robot>", follower)
    assert read(text, locked={"slide": 0.2}).parameters[2] == pytest.approx(-2 * (0.5 + 0.7 + 1.0))
    assert read(text, locked=["slide", "follow"]).parameters[2] == pytest.approx(-2 * (0.5 + 0.5 + 0.6))
    with pytest.warns(cf.FimWarning, match="follow is locked at 3.1, outside"):
        read(text, locked={"slide": 1.5})
    with pytest.raises(cf.FimError, match=r"mimics 'slide'.*locked="):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("revolute", "floating", "floating bases"),
        ("revolute", "hinge", "unknown type 'hinge'"),
        ("revolute", "fixed", "no joint moves"),
        ("</robot>", '<xacro:include filename="hand.xacro"/></robot>', "xacro"),
        ('value="2"', 'value="${mass}"', "xacro"),
        ('value="2"', 'value="2,5"', "decimal point"),
        ('value="2"', 'value="nan"', "finite"),
        ('value="2"', 'value="-2"', "negative mass"),
        ('izz="0.01"', 'izz="-1e-9"', "negative mass or moment"),
        ('ixx="0.1"', "", "has no ixx"),
        ("0 1 0", "0 1", "3 finite numbers"),
        ("0 1 0", "0 0 0", "zero length"),
        ('lower="-1"', 'lower="3"', "no room"),
        ('<child link="rod"/>', '<child link="bar"/>', "'bar', which the file lacks"),
        ('<parent link="frame"/>', '<parent link="rod"/>', "loop"),
        ("</robot>", SLIDER.replace('child link="bob"', 'child link="rod"'), "close a loop"),
        ("</robot>", '<link name="spare"/></robot>', "no joints connect"),
        ("</robot>", '<link name="rod"/></robot>', "2 links are named 'rod'"),
        pytest.param("</robot>", "<link/>" * 5000 + "</robot>", "more than 5000 links", id="huge"),
        ("robot", "sdf", "<sdf>"),
    ],
)
def test_what_is_not_covered_or_not_right_is_refused_by_name(old, new, cause, read):
    with pytest.raises(cf.FimError, match=rf"robot\.urdf: .*{cause}"):
        read(PENDULUM.replace(old, new))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"locked": ["elbow"]}, "'elbow'.*pivot"),
        ({"locked": 3}, "locked names 3"),
        ({"locked": {"pivot": "up"}}, "locked"),
        ({"form": "reverse"}, "'inverse' or 'forward'"),
        ({"friction": 0.1}, "True or False"),
        ({"gravity": 9.81}, "3 values"),
    ],
)
def test_bad_options_are_refused(options, cause, read):
    with pytest.raises(cf.FimError, match=cause):
        read(**options)


def test_the_forward_form_needs_inertia(read):
    with pytest.raises(cf.FimError, match="slide moves no inertia"):
        read(PENDULUM.replace("</robot>", SLIDER.replace(INERTIAL, "")), form="forward")
