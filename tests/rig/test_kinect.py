import gc
import subprocess
import sys

import numpy as np
import pytest

from casadi_fim import FimError
from casadi_fim_rig import Faults, SimulatedRig
from casadi_fim_rig.camera import kinect
from casadi_fim_rig.camera.clock import FrameClock
from casadi_fim_rig.camera.kinect import Kinect
from casadi_fim_rig.simulated.freenect import DriverCrash

pytestmark = pytest.mark.usefixtures("virtual_clock")


def test_frames_are_copies_with_the_lens_and_the_computers_clock(virtual_clock):
    with SimulatedRig(), Kinect() as camera:
        gc.collect()  # the driver crashes if its context was not kept
        before = virtual_clock.perf_counter()
        frames = [camera.read() for _ in range(3)]
        after = virtual_clock.perf_counter()
    assert frames[0].intrinsics == (365.456, 365.456, 254.878, 205.395)
    assert all(frame.depth.shape == (424, 512) and 500 < np.nanmedian(frame.depth) < 4500 for frame in frames)
    assert not np.array_equal(frames[0].depth, frames[1].depth, equal_nan=True)
    assert frames[0].sequence < frames[1].sequence < frames[2].sequence
    assert before <= frames[0].time < frames[1].time < frames[2].time <= after


def test_the_clock_ignores_late_arrivals_and_survives_the_wrap():
    ticks = 2**32 - 1000 + 267 * np.arange(10)
    exposures = 50 + 0.125e-3 * (ticks - ticks[0])
    lateness = [0.01, 0, 0.02, 0.005, 0.03, 0.001, 0, 0.025, 0.004, 0.01]
    clock = FrameClock()
    times = [clock.time_of(int(k) % 2**32, t) for k, t in zip(ticks, exposures + lateness, strict=True)]
    np.testing.assert_allclose(times[1:], exposures[1:], rtol=0, atol=1e-9)


def test_no_camera_is_an_error_and_not_a_crash():
    with SimulatedRig(faults=Faults(no_camera=True)), pytest.raises(FimError, match="no Kinect found"):
        Kinect()


def test_a_stream_that_never_starts_is_noticed(monkeypatch):
    monkeypatch.setattr(kinect, "FIRST_FRAME_TIMEOUT", 0.1)
    with SimulatedRig(faults=Faults(dropped_frames=1)), pytest.raises(FimError, match="sent no frame"):
        Kinect()


def test_a_missing_driver_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylibfreenect2", None)
    with pytest.raises(FimError, match="pip install --no-build-isolation pylibfreenect2"):
        Kinect()


def test_the_driver_is_imported_only_when_used(tmp_path):
    (tmp_path / "pylibfreenect2.py").write_text("raise SystemExit('imported')")
    command = [sys.executable, "-m", "casadi_fim_rig.cli"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr == ""


def test_the_stand_in_has_the_real_drivers_traps():
    with SimulatedRig():
        import pylibfreenect2 as driver
    context, pipeline = driver.Freenect2(), driver.CpuPacketPipeline()
    with pytest.raises(DriverCrash, match="not open"):
        context.openDevice(b"no such serial").startStreams(rgb=False, depth=True)
    device = context.openDevice(context.getDeviceSerialNumber(0), pipeline=pipeline)
    with pytest.raises(DriverCrash, match="pipeline"):
        context.openDevice(context.getDeviceSerialNumber(0), pipeline=pipeline)
    with pytest.raises(DriverCrash, match="not open"):
        context.openDevice(context.getDeviceSerialNumber(0)).stop()  # it is in use
    listener = driver.SyncMultiFrameListener(driver.FrameType.Ir | driver.FrameType.Depth)
    device.setIrAndDepthFrameListener(listener)
    assert device.getIrCameraParams().fx == 0
    with pytest.raises(DriverCrash, match="ignores its timeout"):
        listener.waitForNewFrame(milliseconds=10)

    device.startStreams(rgb=False, depth=True)
    frames = listener.waitForNewFrame()
    view = frames["depth"].asarray(np.float32)
    assert (view == 0).any() and np.isnan(view).any() and np.nanmax(view) > 500
    listener.release(frames)
    assert view.max() < 0
    del context
    with pytest.raises(DriverCrash, match="freed"):
        device.stop()
    assert "pylibfreenect2" not in sys.modules
