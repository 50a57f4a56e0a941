"""What the rig's tests share."""

import time

import numpy as np

import casadi_fim as cf
from casadi_fim.examples import CartPendulum
from casadi_fim_rig.camera.frames import DepthFrame
from casadi_fim_rig.simulated.scene import INTRINSICS

MODEL = CartPendulum().model
STOP = bytes.fromhex("71 31 00 00 03 00 00 03 00 00 03 54")
# On a busy machine the real processes may be late, which the rig rightly mentions.
LATENESS = "ignore:two commands were", "ignore:frames come too slowly", "ignore:the cart strayed"


def push(duration):
    """An input that never lets the cart rest, so that only a stop can."""
    return cf.Experiment(initial_state=np.zeros(6), duration=duration, input=lambda t: 0.5 * np.exp(-5 * t))


def frame_of(depth, time=0.0, sequence=0):
    return DepthFrame(depth, time, sequence, INTRINSICS)


def read(path):
    """The times and angles of the tracked frames, through the library's own reader."""
    recording = cf.read_recording(path, MODEL, initial_state=np.zeros(6), interpolation="hold")
    seen = np.isfinite(recording.measurements).all(axis=1)
    return recording.experiment.sample_times[seen], recording.measurements[seen]


def wait_until(condition, timeout=60):
    deadline = time.perf_counter() + timeout
    while not condition():
        assert time.perf_counter() < deadline, "it never happened"
        time.sleep(0.005)


def letters(rig):
    return "".join(chr(packet.data[0]) for packet in rig._firmware.packets)


def assert_told_to_stop(rig):
    firmware = rig._firmware
    assert "d" in letters(rig)
    assert firmware.packets[-1].data == STOP
    assert (firmware.speed, firmware.armed, firmware.reboot_cause) == (0, False, None)
