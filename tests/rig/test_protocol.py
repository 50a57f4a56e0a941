import math
import random

import pytest

from casadi_fim import FimError
from casadi_fim_rig.robot import protocol
from casadi_fim_rig.simulated import firmware

REPLY = bytes.fromhex("77 30 00 9C 44 00 00 04 03 D0 94 0D")


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (protocol.start(1), "6D 31 00 00 00 00 00 00 00 00 00 61"),
        (protocol.drive(1, 0.25), "64 31 00 4E 24 00 00 04 00 00 04 F0"),
        (protocol.drive(1, -0.25), "64 31 FF B1 E4 00 00 04 00 00 04 CE"),
        (protocol.drive(1, 0.125, -0.5), "64 31 00 27 14 FF 63 C4 00 00 04 05"),
        (protocol.zero_wheels(1), "68 31 00 00 03 00 00 03 00 00 03 5D"),
        (protocol.stop(1), "71 31 00 00 03 00 00 03 00 00 03 54"),
        (protocol.pose_request(1), "77 31 57"),
    ],
)
def test_packets_are_those_of_the_labs_firmware(packet, expected):
    assert packet == bytes.fromhex(expected)


def test_every_number_in_range_reaches_the_firmware_cut_toward_zero():
    rng = random.Random(0)
    for _ in range(5000):
        decimals = rng.choice([3, 4])
        digits = rng.choice([rng.randint(-131071, 131071), rng.randint(-20, 20), 131071, -131071])
        excess = math.copysign(rng.choice([0, rng.uniform(0, 0.999)]), digits)
        field = protocol.encode_number((digits + excess) / 10**decimals, decimals)
        assert firmware.decode(field) == protocol.decode_number(field) == digits / 10**decimals


def test_every_packet_sums_to_ff():
    rng = random.Random(1)
    for _ in range(1000):
        address = rng.randint(1, 9)
        packet = protocol.drive(address, rng.uniform(-13, 13), rng.uniform(-13, 13))
        assert (len(packet), packet[1], sum(packet) % 256) == (12, 0x30 + address, 0xFF)


@pytest.mark.parametrize("speed", [13.1072, -13.1072, 13.2, 1e300, math.inf, math.nan])
def test_a_number_that_would_arrive_as_another_is_refused(speed):
    with pytest.raises(FimError, match="cannot be sent"):
        protocol.drive(1, speed)


def test_a_reply_is_found_among_boot_text_and_noise():
    rng = random.Random(2)
    for _ in range(200):
        before = firmware.BOOT_TEXT + rng.randbytes(rng.randrange(30)) + REPLY[: rng.randrange(11)]
        assert protocol.find_pose(before + REPLY + rng.randbytes(5)) == (0.5, 0, 3.125)


def test_a_reply_with_any_one_bit_wrong_is_not_believed():
    for bit in range(96):
        assert protocol.find_pose((int.from_bytes(REPLY) ^ 1 << bit).to_bytes(12)) is None
