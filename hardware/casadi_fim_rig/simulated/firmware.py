"""The robot's firmware, as a state machine that is told the time.

It shares no code with the host's encoder, so that a mistake in one shows against the other.
"""

from collections.abc import Callable
from typing import NamedTuple

BOOT_TEXT = b"Robot starting up\r\nPress the button when ready\r\n"
_WHEEL_RADIUS = 0.0381
_WATCHDOG_PERIOD = 0.2  # looked at once a period, so a silence is noticed after one to two of them
_SIZES = dict.fromkeys(b"mdhqplrskb", 12) | dict.fromkeys(b"wec", 3) | dict.fromkeys(b"tnai", 18)
_MOST_BAD_IN_A_ROW, _MOST_BAD, _MOST_STRAY_BYTES = 10, 20, 200


class Packet(NamedTuple):
    time: float
    data: bytes


class Firmware:
    """`set_speed(time, speed)` drives the wheels. It obeys only the commands that the host sends."""

    def __init__(self, address: int, set_speed: Callable[[float, float], None]) -> None:
        self.packets: list[Packet] = []  # every valid one for this robot
        self.bad_checksums = 0
        self.speed = 0.0
        self.armed = False
        self.reboot_cause: str | None = None  # once set, the robot is deaf until its button is pressed
        self._addresses = (ord("0") + address, ord("9"))
        self._set_speed = set_speed
        self._unread = bytearray()
        self._output = bytearray(BOOT_TEXT)
        self._bad_in_a_row = self._stray_bytes = 0
        self._next_look = 0.0
        self._heard = False

    def step(self, now: float, received: bytes) -> bytes:
        """Take the bytes that have come, run the watchdog, and return what the robot sends."""
        for byte in received:
            if self.reboot_cause is None:
                self._take(now, byte)
        if now >= self._next_look:
            if self.speed != 0 and not self._heard:
                self._reboot(now, "watchdog")
            self._heard, self._next_look = False, now + _WATCHDOG_PERIOD
        output, self._output = self._output, bytearray()
        return bytes(output)

    def _take(self, now: float, byte: int) -> None:
        self._unread.append(byte)
        self._stray_bytes += 1
        if (packet := self._next_packet()) is not None:
            self._heard, self._bad_in_a_row, self._stray_bytes = True, 0, 0
            self.packets.append(Packet(now, packet))
            self._obey(now, packet)
        if self._bad_in_a_row >= _MOST_BAD_IN_A_ROW or self.bad_checksums >= _MOST_BAD:
            self._reboot(now, "bad checksums")
        elif self._stray_bytes >= _MOST_STRAY_BYTES:
            self._reboot(now, "stray bytes")

    def _next_packet(self) -> bytes | None:
        """Any command's letter begins a packet, even one in the middle of a number, and the address is read last.

        So a lost byte can cost the good packets that follow it too.
        """
        unread = self._unread
        while unread and unread[0] not in _SIZES:
            del unread[0]
        if not unread or len(unread) < (size := _SIZES[unread[0]]):
            return None
        packet, self._unread = unread[:size], unread[size:]
        if packet[1] not in self._addresses:
            return None
        if sum(packet) % 256 == 0xFF:
            return bytes(packet)
        self._bad_in_a_row += 1
        self.bad_checksums += 1
        for start in range(1, size):
            if packet[start] in _SIZES and (start == size - 1 or packet[start + 1] in self._addresses):
                self._unread[:0] = packet[start:]
                break
        return None

    def _obey(self, now: float, packet: bytes) -> None:
        letter = chr(packet[0])
        if letter == "m" and not any(packet[2:11]):
            self.armed = True
        elif not self.armed:
            return
        elif letter == "d":
            self._drive(now, decode(packet[2:5]))
        elif letter == "h":
            self._drive(now, _WHEEL_RADIUS * (decode(packet[2:5]) + decode(packet[5:8])) / 2)
        elif letter == "q":
            self._drive(now, 0.0)
            self.armed = False
        elif letter == "w":
            reply = b"w0" + 3 * b"\0\0\4"  # at rest the odometry works out 0/0, and its NaN is sent as 0 ever after
            self._output += reply + bytes([~sum(reply) & 0xFF])

    def _drive(self, now: float, speed: float) -> None:
        self.speed = speed
        self._set_speed(now, speed)

    def _reboot(self, now: float, cause: str) -> None:
        self._drive(now, 0.0)
        self.armed, self.reboot_cause = False, cause
        self._output += BOOT_TEXT


def decode(field: bytes) -> float:
    """Only 18 of the 21 bits of digits are kept, so a number that is too large changes its sign."""
    bits = int.from_bytes(field, "big")
    digits = (bits >> 3) & 0x3FFFF
    return (digits - 0x40000 if digits & 0x20000 else digits) / 10 ** (bits & 7)
