"""Every way in which the recording process can end leaves the robot stopped and the data readable."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from casadi_fim_rig import SimulatedRig
from tests.rig.clocks import wait_for_watchdog
from tests.rig.support import assert_told_to_stop, letters, read, wait_until

pytestmark = pytest.mark.usefixtures("patient")

CREEP = "time,acceleration\n0,0.2\n0.1,0\n90,0\n"  # longer than any test waits


@contextmanager
def host(rig, folder, command="run", largest_file=10**9):
    """Yield the command's process and its sender's id."""
    (folder / "input.csv").write_text(CREEP)
    arguments = [command, "input.csv", "--port", rig.port, "--yes", *(["--out", "out"] if command == "run" else [])]
    with subprocess.Popen(
        [sys.executable, "-m", "tests.rig.host", str(largest_file), *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield process, next(int(line.split()[1]) for line in process.stdout if line.startswith("sender"))
        finally:
            process.kill()


def wait_for_data(folder):
    table = folder / "out" / "run.csv"
    wait_until(lambda: table.exists() and len(table.read_bytes()) > 1000)
    return table.read_bytes()


def assert_readable(folder, earlier=b""):
    table = folder / "out" / "run.csv"
    assert table.read_bytes().startswith(earlier) and table.read_bytes().endswith(b"\n")
    _, angles = read(table)
    assert len(angles) > 0 and np.abs(angles).max() < 0.05


@pytest.mark.parametrize(
    ("command", "number"), [("run", signal.SIGINT), ("run", signal.SIGTERM), ("play", signal.SIGTSTP)]
)
def test_a_signal_stops_the_robot(tmp_path, command, number):
    with SimulatedRig() as rig, host(rig, tmp_path, command) as (process, _):
        wait_until(lambda: rig._firmware.speed > 0)
        earlier = wait_for_data(tmp_path) if command == "run" else None
        for _ in range(3):  # as an anxious user would
            os.killpg(process.pid, number)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 128 + number
    assert f"interrupted by {number.name}" in errors and "Traceback" not in errors
    assert_told_to_stop(rig)
    if earlier:
        assert_readable(tmp_path, earlier)


def test_a_full_disk_stops_the_robot_and_leaves_whole_rows(tmp_path):
    with SimulatedRig() as rig, host(rig, tmp_path, largest_file=1500) as (process, _):
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "cannot write" in errors and "free space" in errors and "Traceback" not in errors
    assert_told_to_stop(rig)
    assert_readable(tmp_path)


def test_when_the_recorder_is_killed_the_sender_stops_the_robot(tmp_path):
    with SimulatedRig() as rig, host(rig, tmp_path) as (process, _):
        earlier = wait_for_data(tmp_path)
        os.killpg(process.pid, signal.SIGKILL)
        wait_until(lambda: letters(rig).endswith("qqq"))
    assert_told_to_stop(rig)
    assert_readable(tmp_path, earlier)


def test_when_the_sender_is_killed_the_recorder_stops_the_robot(tmp_path):
    with SimulatedRig() as rig, host(rig, tmp_path) as (process, sender):
        earlier = wait_for_data(tmp_path)
        os.kill(sender, signal.SIGKILL)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 1 and "drives the robot died" in errors
    assert_told_to_stop(rig)
    assert_readable(tmp_path, earlier)


def test_when_both_are_killed_the_watchdog_stops_the_robot(tmp_path):
    with SimulatedRig() as rig, host(rig, tmp_path) as (process, sender):
        earlier = wait_for_data(tmp_path)
        process.send_signal(signal.SIGSTOP)  # so that neither sees the other die
        os.kill(sender, signal.SIGKILL)
        process.kill()
        wait_for_watchdog(rig)
    assert (rig._firmware.reboot_cause, rig._firmware.speed, letters(rig)[-1]) == ("watchdog", 0, "d")
    assert_readable(tmp_path, earlier)
