"""The robot's packets: a letter, an address digit, three 3-byte numbers and a checksum."""

import math
from typing import NamedTuple

from casadi_fim_rig.errors import RigError

PACKET_SIZE = 12
HOST = 0
BROADCAST = 9

# A number has room for 21 bits of digits, but the firmware keeps 18, so anything larger arrives as another value.
_LARGEST_DIGITS = 2**17 - 1
TOP_SPEED = _LARGEST_DIGITS / 10**4


class Pose(NamedTuple):
    """The robot's own reckoning, in metres and radians. The firmware loses x and y whenever the wheels are at rest."""

    x: float
    y: float
    heading: float


def encode_number(value: float, decimals: int) -> bytes:
    """8 n + decimals in 24 bits, where n is value x 10^decimals cut toward zero."""
    # Without the rounding, 0.0003 x 10^4 = 2.9999999999999996 would be cut to 2.
    scaled = round(float(value) * 10**decimals, 6)
    if not abs(scaled) < _LARGEST_DIGITS + 1:
        largest = _LARGEST_DIGITS / 10**decimals
        raise RigError(f"{value} cannot be sent to the robot: its packets hold numbers from -{largest} to {largest}")
    return (8 * math.trunc(scaled) + decimals).to_bytes(3, "big", signed=True)


def decode_number(field: bytes) -> float:
    digits, decimals = divmod(int.from_bytes(field, "big", signed=True), 8)
    return digits / 10**decimals


def checksum(body: bytes) -> int:
    return (0xFF - sum(body)) % 256


def start(address: int) -> bytes:
    """Arm the robot, which ignores everything else until then."""
    return _packet("m", address, bytes(9))


def drive(address: int, speed: float, turn_rate: float = 0.0) -> bytes:
    return _packet("d", address, _numbers((speed, turn_rate, 0.0), decimals=4))


def zero_wheels(address: int) -> bytes:
    return _packet("h", address, _numbers((0.0, 0.0, 0.0), decimals=3))


def stop(address: int) -> bytes:
    """Stop and disarm."""
    return _packet("q", address, _numbers((0.0, 0.0, 0.0), decimals=3))


def pose_request(address: int) -> bytes:
    return _packet("w", address, b"")


def find_pose(received: bytes) -> Pose | None:
    """The first whole reply among bytes that may also hold boot text or noise."""
    for first in range(len(received) - PACKET_SIZE + 1):
        packet = received[first : first + PACKET_SIZE]
        # One stretch of text in 256 has a right checksum, so the decimal counts are checked as well.
        if packet[:2] == b"w0" and packet[-1] == checksum(packet[:-1]) and all(b % 8 == 4 for b in packet[4::3]):
            return Pose(*(decode_number(packet[k : k + 3]) for k in (2, 5, 8)))
    return None


def _numbers(values: tuple[float, float, float], decimals: int) -> bytes:
    return b"".join(encode_number(value, decimals) for value in values)


def _packet(letter: str, address: int, payload: bytes) -> bytes:
    body = f"{letter}{address:d}".encode("ascii") + payload
    return body + bytes([checksum(body)])
