"""Faults of the devices, during a run through the real drivers."""

import time

import numpy as np
import pytest

from casadi_fim import Experiment, FimError, Signal
from casadi_fim_rig import Faults, SimulatedRig, run
from casadi_fim_rig.config import Box, Config
from casadi_fim_rig.tracking.tracker import Tracker
from tests.rig.clocks import wait_for_watchdog
from tests.rig.support import LATENESS, assert_told_to_stop, letters, push, read

# It lasts longer than any test waits.
CREEP = Experiment(initial_state=np.zeros(6), duration=90, input=Signal([0, 0.1], [0.1, 0], "hold"))


def assert_true_angles(rig, path):
    times, angles = read(path)
    began = next(packet.time for packet in rig._firmware.packets if packet.data.startswith(b"d"))
    truth = [rig._pendulum.pose(began + time)[1:] for time in times]
    assert len(times) > 0 and np.abs(angles - truth).max() < 0.04
    return times


def test_dropped_frames_a_hidden_marker_and_some_line_noise_cost_only_those_frames(virtual_clock, tmp_path):
    faults = Faults(dropped_frames=0.2, hidden_marker=(0.5, 1.0), line_noise=0.005)
    with SimulatedRig(faults=faults) as rig:
        recorded = run(push(1.5), tmp_path, port=rig.port)
    assert rig._firmware.bad_checksums > 0
    assert (rig._firmware.speed, rig._firmware.armed, rig._firmware.reboot_cause) == (0, False, None)
    assert set(recorded.missing) == {"dropped by the camera or the computer", "2 clusters instead of 3"}
    for reason, count in recorded.missing.items():
        assert recorded.path.read_text().count(f",,,{reason}\n") == count
    times = assert_true_angles(rig, recorded.path)
    assert len(times) == recorded.tracked and times[-1] > 1
    assert not ((times > 0.5) & (times < 0.7)).any()


def test_a_camera_that_stalls_stops_the_robot(virtual_clock, tmp_path):
    with SimulatedRig(faults=Faults(camera_stall=0.6)) as rig, pytest.raises(FimError, match="lost the camera") as lost:
        run(push(8), tmp_path, port=rig.port)
    assert str(tmp_path / "run.csv") in lost.value.__notes__[0]
    assert_told_to_stop(rig)
    assert letters(rig).count("d") < 200
    assert_true_angles(rig, tmp_path / "run.csv")


def test_line_noise_that_reboots_the_robot_ends_the_run(virtual_clock, tmp_path):
    with SimulatedRig(faults=Faults(line_noise=0.04)) as rig, pytest.raises(FimError, match="rebooted"):
        run(push(8), tmp_path, port=rig.port)
    assert (rig._firmware.speed, rig._firmware.reboot_cause) == (0, "bad checksums")
    assert len(read(tmp_path / "run.csv")[0]) > 0


@pytest.mark.filterwarnings(*LATENESS)
def test_a_port_that_vanishes_is_named_and_the_watchdog_stops_the_robot(patient, tmp_path, monkeypatch):
    def unplug_once_moving(tracker, frame, track=Tracker.track):
        if rig._firmware.speed:
            rig._radio._faults = Faults(port_loss=0)
        return track(tracker, frame)

    monkeypatch.setattr(Tracker, "track", unplug_once_moving)
    with SimulatedRig() as rig:
        with pytest.raises(FimError, match=f"lost the port {rig.port}"):
            run(CREEP, tmp_path, port=rig.port)
        wait_for_watchdog(rig)
    assert (rig._firmware.speed, rig._firmware.reboot_cause) == (0, "watchdog")


@pytest.mark.parametrize("failure", ["lost the port", "the tracker broke"])
def test_the_angles_before_a_failure_are_kept(virtual_clock, tmp_path, monkeypatch, failure):
    def breaking(tracker, frame, track=Tracker.track):
        if letters(rig).count("d") > 50:
            raise FimError("the tracker broke")
        return track(tracker, frame)

    monkeypatch.setattr(Tracker, "track", breaking)
    faults = Faults(port_loss=0.6) if "port" in failure else None
    with SimulatedRig(faults=faults) as rig, pytest.raises(FimError, match=failure):
        run(push(8), tmp_path, port=rig.port)
    assert_true_angles(rig, tmp_path / "run.csv")


@pytest.mark.filterwarnings(*LATENESS)
def test_packets_go_on_while_the_tracker_is_stuck_and_its_failure_stops_the_robot(patient, tmp_path, monkeypatch):
    def stuck(tracker, frame, track=Tracker.track):
        if (sent := letters(rig).count("d")) < 25:
            return track(tracker, frame)
        deadline = time.perf_counter() + 30
        while letters(rig).count("d") < sent + 25 and time.perf_counter() < deadline:
            pass
        raise ZeroDivisionError(letters(rig).count("d") - sent)

    monkeypatch.setattr(Tracker, "track", stuck)
    with SimulatedRig() as rig, pytest.raises(ZeroDivisionError) as failure:
        run(CREEP, tmp_path, port=rig.port)
    assert failure.value.args[0] >= 25
    assert_told_to_stop(rig)


def test_nothing_moves_unless_the_tracker_sees_the_pendulum(virtual_clock, tmp_path):
    with SimulatedRig() as rig, pytest.raises(FimError, match="cannot see the pendulum"):
        run(push(1), tmp_path / "out", port=rig.port, config=Config(box=Box(x=(0.5, 1))))
    assert set(letters(rig)) <= set("hq")
    assert not (tmp_path / "out").exists()
