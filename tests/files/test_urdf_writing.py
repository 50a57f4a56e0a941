"""Writing parameters back into the user's file."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import casadi_fim as cf
from tests.files.urdf_arms import ARM, COUPLED, anywhere, read, torques
from tests.files.urdf_trees import RandomTree

TOOL = """<link name="tool"><inertial><mass value="0.3"/>
  <inertia ixx="1e-4" iyy="1e-4" izz="1e-4" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="grip" type="fixed"><parent link="hand"/><child link="tool"/>
  <origin xyz="0.1 0 0" rpy="1 2 3"/></joint>"""
NOTES = """<!-- Gewicht gemäß Blatt: <link name="boom"><inertial><mass value="9"/></inertial></link> -->
  <gazebo reference='boom' note="a > b &amp; c"><![CDATA[<mass value="1"/>]]><mass value="7"/></gazebo><?tool <x> ?>"""


def written(robot, parameters, folder, **options):
    robot.write_urdf(folder / "new.urdf", parameters)
    return cf.read_urdf(folder / "new.urdf", **options)


def inertials(path):
    """Each link's mass and principal moments."""
    found = {}
    for link in ElementTree.parse(path).findall("link[inertial]"):
        moments = link.find("inertial/inertia").attrib
        tensor = [[float(moments["i" + "".join(sorted(a + b))]) for a in "xyz"] for b in "xyz"]
        found[link.get("name")] = float(link.find("inertial/mass").get("value")), np.linalg.eigvalsh(tensor)
    return found


def are_possible(path):
    return all(mass > 0 and 0 < a <= b <= c < a + b for mass, (a, b, c) in inertials(path).values())


@pytest.mark.filterwarnings("ignore:No real body")
@pytest.mark.parametrize("seed", range(6))
def test_random_trees_come_back_with_the_same_torques_and_possible_links(seed, tmp_path):
    options = {"locked": {"j1": 0.7} if seed > 2 else {}}
    robot = cf.read_urdf(RandomTree(seed).write(tmp_path / "tree.urdf"), physical=True, **options)
    values = np.abs(robot.parameters + np.random.default_rng(seed).normal(0, 0.3, len(robot.parameters)))
    again, along = written(robot, values, tmp_path, **options), anywhere(robot)
    np.testing.assert_allclose(torques(again, along), torques(robot, along, values), atol=1e-9)
    cf.read_urdf(tmp_path / "new.urdf", physical=True, **options)
    before, after = inertials(tmp_path / "tree.urdf"), inertials(tmp_path / "new.urdf")
    assert all(c < a + b for name, (mass, (a, b, c)) in after.items() if mass != before[name][0])


@pytest.mark.filterwarnings("error")
def test_base_parameters_come_back_as_possible_bodies_near_the_files(tmp_path):
    true = read(tmp_path, ARM.replace("</robot>", TOOL + "</robot>").replace('damping="0.5"', 'damping="0.7"'))
    again = written(read(tmp_path), true.parameters, tmp_path)
    np.testing.assert_allclose(again.parameters, true.parameters, atol=1e-9)
    masses = {name: mass for name, (mass, _) in inertials(tmp_path / "new.urdf").items()}
    assert masses == pytest.approx({"turret": 4, "boom": 2, "hand": 1.1}, rel=0.02)
    assert are_possible(tmp_path / "new.urdf")


def test_base_parameters_that_no_bodies_have_are_mended_with_a_notice_or_refused(tmp_path):
    robot = read(tmp_path, locked=["turn", "reach"])
    values = dict(zip(robot.model.parameter_names, robot.parameters, strict=True))
    with pytest.raises(cf.FimError, match=r"No possible masses.*Nothing was written.*physical=True"):
        robot.write_urdf(tmp_path / "new.urdf", values | {"Iyy1": -1})
    assert not (tmp_path / "new.urdf").exists()
    slides = read(tmp_path, ARM.replace('"0.8"', '"0.001"'))
    values = dict(zip(slides.model.parameter_names, slides.parameters, strict=True))
    with pytest.warns(cf.FimWarning, match=r"The nearest were written, which change the torques by 0\.\d+%"):
        slides.write_urdf(tmp_path / "new.urdf", values | {"m3": -0.001})
    assert are_possible(tmp_path / "new.urdf")


@pytest.mark.parametrize(("mass", "is_kept"), [(1.3, True), (0.0, False)])
def test_a_fixed_link_keeps_its_inertia_where_that_is_possible(mass, is_kept, tmp_path):
    robot = read(tmp_path, ARM.replace("</robot>", TOOL + "</robot>"), physical=True)
    values = np.where(np.array(robot.model.parameter_names) == "mass3", mass, robot.parameters)
    again = written(robot, values, tmp_path)
    np.testing.assert_allclose(torques(again, anywhere(robot)), torques(robot, anywhere(robot), values), atol=1e-10)
    assert (TOOL in (tmp_path / "new.urdf").read_text()) == is_kept and are_possible(tmp_path / "new.urdf")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "iso-8859-1", "utf-16", "utf-16-be", "utf-32"])
def test_all_other_text_stays_as_it_was(encoding, tmp_path):
    text = ARM.replace("?>", f' encoding="{encoding.removesuffix("-sig")}"?>').replace("<link", NOTES + "<link", 1)
    text = text.replace('value="2"', "value = '2'").replace("hand", "händ &lt;1&gt;").replace("\n", "\r\n")
    robot = read(tmp_path, text.encode(encoding), physical=True)
    (tmp_path / "robot.urdf").unlink()
    robot.write_urdf(tmp_path / "new.urdf", robot.parameters)
    assert (tmp_path / "new.urdf").read_bytes() == text.encode(encoding)

    again = written(robot, 1.1 * robot.parameters, tmp_path)
    expected = torques(robot, anywhere(robot), 1.1 * robot.parameters)
    np.testing.assert_allclose(torques(again, anywhere(robot)), expected, atol=1e-10)
    new = (tmp_path / "new.urdf").read_bytes().decode(encoding)
    new, added = re.subn(r'\r\n      <origin xyz="[^"]*"/>(?=\r\n      <mass)', "", new)
    numbers = re.compile(r"""(value ?= ?|i[xyz]{2}=|damping=|friction=|<inertial><origin xyz=)(["'])[^"']*""")
    assert added == 1 and all(line in new for line in NOTES.splitlines())
    assert numbers.sub(r"\1\2", new) == numbers.sub(r"\1\2", text)


def test_what_the_file_lacks_is_added(tmp_path):
    robot = read(tmp_path, re.sub(r'(?s)<link name="hand">.*?</link>', '<link name="hand" />', ARM), physical=True)
    values = robot.parameters + 0.25
    again = written(robot, values, tmp_path)
    np.testing.assert_allclose(torques(again, anywhere(robot)), torques(robot, anywhere(robot), values), atol=1e-10)
    assert again.parameters["coulomb_lift"] == again.parameters["viscous_reach"] == 0.25


def test_friction_that_was_not_read_is_not_written(tmp_path):
    robot = read(tmp_path, friction=False)
    assert written(robot, 1.2 * robot.parameters, tmp_path).parameters["coulomb_turn"] == 0.3


@pytest.mark.parametrize("physical", [False, True])
def test_what_has_no_place_is_named_and_returned(physical, tmp_path):
    robot = read(tmp_path, motors=COUPLED, physical=physical)
    values = 1.1 * robot.parameters + 0.05 * (robot.parameters == 0) * (np.arange(len(robot.parameters)) > 15)
    with pytest.warns(cf.FimWarning, match=r"URDF has no place.*motor3_coulomb = 0.05.*offset_turn = 0.05.*Ia3 = "):
        left_out = robot.write_urdf(tmp_path / "new.urdf", values)
    again, along = cf.read_urdf(tmp_path / "new.urdf", motors=COUPLED), anywhere(robot)
    groups = [again.groups.get(name, {name: 1}) for name in again.model.parameter_names]
    whole = again.parameters + [sum(f * left_out.get(key, 0) for key, f in group.items()) for group in groups]
    np.testing.assert_allclose(torques(again, along, whole), torques(robot, along, values), atol=1e-8)


def test_negative_friction_gets_a_notice(tmp_path):
    robot = read(tmp_path)
    with pytest.warns(cf.FimWarning, match=r"negative friction.*coulomb_reach = -0.1.*bounds"):
        assert written(robot, np.r_[robot.parameters[:-1], -0.1], tmp_path).parameters[-1] == -0.1


@pytest.mark.parametrize(("factor", "cause"), [(np.nan, "NaN"), (1e200, "too large")])
def test_parameters_that_are_no_numbers_leave_the_file_alone(factor, cause, tmp_path):
    robot = read(tmp_path, physical=True)
    with pytest.raises(cf.FimError, match=cause):
        robot.write_urdf(tmp_path / "robot.urdf", factor * robot.parameters)
    assert (tmp_path / "robot.urdf").read_text() == ARM
