"""The simulated firmware must be as strict as the real one, or the other tests would prove nothing."""

import random

import pytest

from casadi_fim_rig.robot import protocol
from casadi_fim_rig.simulated.firmware import Firmware, decode

GO = protocol.drive(1, 0.25)
BAD = GO[:-1] + b"\0"


@pytest.fixture
def robot():
    firmware = Firmware(1, set_speed=lambda time, speed: None)
    firmware.step(0, protocol.start(1))
    return firmware


def test_the_decoder_keeps_18_bits():
    assert decode((8 * 132000 + 4).to_bytes(3)) == pytest.approx(-13.01, abs=0.005)


def test_it_moves_only_while_armed(robot):
    robot.step(0, GO)
    assert robot.speed == 0.25
    robot.step(0, protocol.stop(1) + GO)
    assert robot.speed == 0


@pytest.mark.parametrize(("address", "speed"), [(1, 0.25), (2, 0), (9, 0.25)])
def test_it_obeys_its_own_address_and_the_broadcast(robot, address, speed):
    robot.step(0, protocol.drive(address, 0.25))
    assert robot.speed == speed


@pytest.mark.parametrize("last_packet", [0.001, 0.1, 0.199])
def test_the_watchdog_acts_after_02_to_04_s_and_only_the_button_undoes_it(robot, last_packet):
    robot.step(now := last_packet, GO)
    while robot.speed:
        printed = robot.step(now := now + 0.001, b"")
    assert 0.2 <= now - last_packet <= 0.402
    assert printed.isascii() and printed
    robot.step(now, protocol.start(1) + GO)
    assert (robot.speed, robot.reboot_cause) == (0, "watchdog")


def test_the_watchdog_leaves_a_robot_at_rest_alone(robot):
    for second in range(5):
        robot.step(second, b"")
    assert robot.armed


@pytest.mark.parametrize(
    ("tolerated", "last_straw", "cause"),
    [(9 * BAD, BAD, "bad checksums"), (19 * (BAD + GO), BAD, "bad checksums"), (bytes(199), b"\0", "stray bytes")],
    ids=["in a row", "in all", "no packet"],
)
def test_it_reboots_on_a_bad_line(robot, tolerated, last_straw, cause):
    robot.step(0, tolerated)
    assert robot.reboot_cause is None
    robot.step(0, last_straw)
    assert robot.reboot_cause == cause


def test_it_finds_the_next_packet_after_lost_bytes(robot):
    robot.step(0, protocol.drive(1, -0.1)[:7] + GO)
    assert robot.speed == 0.25


def test_a_lost_byte_costs_further_packets_as_often_as_on_the_real_firmware():
    """Compiled for a PC, that one ignored good packets in 11% of 3000 trials, and at worst six."""
    rng, costs = random.Random(0), []
    for _ in range(1000):
        firmware = Firmware(1, set_speed=lambda time, speed: None)
        speed, change, lost = rng.uniform(-0.9, 0.9), rng.uniform(-0.06, 0.06), rng.randrange(12)
        sent = b"".join(protocol.drive(1, speed + change * k) for k in range(13))
        firmware.step(0, sent[:lost] + sent[lost + 1 :])
        costs.append(12 - len(firmware.packets))
    assert 80 < sum(map(bool, costs)) < 140 and max(costs) > 2


def test_a_stop_gets_through_after_any_broken_packet():
    for letter in b"dwa":
        for size in range(1, 12):
            firmware = Firmware(1, set_speed=lambda time, speed: None)
            firmware.step(0, protocol.start(1) + GO + bytes([letter]) + GO[1:size])
            firmware.step(0, 3 * protocol.zero_wheels(1) + 3 * protocol.stop(1))
            assert (firmware.speed, firmware.armed) == (0, False)
