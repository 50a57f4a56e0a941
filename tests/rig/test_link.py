import pytest

from casadi_fim import FimError
from casadi_fim_rig import Robot, SimulatedRig
from casadi_fim_rig.config import Config, Radio
from tests.rig.support import assert_told_to_stop, letters, wait_until


def test_an_exception_stops_the_robot(patient):
    with SimulatedRig() as rig, pytest.raises(ZeroDivisionError), Robot(rig.port) as robot:
        robot.start()
        robot.drive(0.2)
        raise ZeroDivisionError
    assert_told_to_stop(rig)
    assert letters(rig) == "mmmdhhhqqq"


def test_the_robot_answers_but_has_lost_its_position(patient):
    with SimulatedRig(robot=3) as rig, Robot(rig.port, 3) as robot:
        robot.start()
        robot.drive(-0.5)
        robot.stop()
        robot.start()
        pose = robot.pose()
    assert pose == (0, 0, 0)


def test_radios_at_another_baud_rate_get_no_answer():
    with SimulatedRig(config=Config(radio=Radio(9600))) as rig, Robot(rig.port) as robot:
        robot.start()
        with pytest.raises(FimError, match=r"does not answer.*115200 baud"):
            robot.pose()


@pytest.mark.parametrize("speed", [1.01, -1.01, float("nan")])
def test_a_speed_past_the_limit_is_never_sent(speed):
    with SimulatedRig() as rig, Robot(rig.port) as robot, pytest.raises(FimError, match="speed limit"):
        robot.drive(speed)
    wait_until(lambda: "q" in letters(rig))
    assert "d" not in letters(rig)


def test_a_port_in_use_or_absent_is_named(tmp_path):
    with SimulatedRig() as rig, Robot(rig.port), pytest.raises(FimError, match="another program"):
        Robot(rig.port)
    with pytest.raises(FimError, match=r"ttyUSB7.*plugged in"):
        Robot(str(tmp_path / "ttyUSB7"))


@pytest.mark.parametrize("number", [0, 10, 1.5, "1"])
def test_a_robot_number_that_no_packet_holds_is_refused(tmp_path, number):
    with pytest.raises(FimError, match="1 to 8"):
        Robot(str(tmp_path / "port"), number)
