import io
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from casadi_fim_rig import SimulatedRig, read_config
from casadi_fim_rig.cli import main
from casadi_fim_rig.config import Config
from casadi_fim_rig.simulated.firmware import decode
from tests.rig.support import assert_told_to_stop, letters, read

SAMPLE = Path(__file__).parent / "samples" / "format1"  # a simulated run with (m1, c) = (0.110, 0.180)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("input.csv").write_text("time,acceleration\n0,0.5\n0.6,0.5\n")
    shutil.copytree(SAMPLE, "sample")


def test_play_sends_the_integral_of_the_input_once_the_user_agrees(virtual_clock, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    with SimulatedRig() as rig:
        assert main(["play", "input.csv", "--port", rig.port, "--robot", "1"]) == 0
        assert f"Move robot 1 on {rig.port}?" in capsys.readouterr().out
    assert_told_to_stop(rig)
    assert re.fullmatch("mmmd{2,30}hhhqqq", letters(rig)) and rig._firmware.bad_checksums == 0
    speeds = [decode(packet.data[2:5]) for packet in rig._firmware.packets[3:-6]]
    assert speeds[0] == 0 and min(np.diff(speeds)) > 0 and 0.2 <= speeds[-1] <= 0.3


def test_a_whole_run_through_the_real_sender_and_port(patient):
    with SimulatedRig() as rig:
        assert main(["run", "input.csv", "--port", rig.port, "--yes", "--out", "out"]) == 0
        assert main(["play", "input.csv", "--port", rig.port, "--yes"]) == 0
    assert_told_to_stop(rig)
    assert re.fullmatch("(mmmd+hhhqqq){2}", letters(rig)) and rig._firmware.bad_checksums == 0
    assert len(Path("out/commands.csv").read_text().splitlines()[2:]) == letters(rig).index("h") - 3


@pytest.mark.parametrize(
    ("typed", "more", "cause"),
    [
        ("", [], "pass --yes"),
        ("n\n", [], "pass --yes"),
        ("", ["--yes", "--config", "slow.toml"], "speed reaches 0.3 m/s"),
        ("", ["--yes", "--config", "absent.toml"], "cannot read the configuration"),
        ("", ["--yes", "--robot", "12"], "1 to 8"),
        ("", ["--yes", "--out", "sample"], "never overwritten"),
    ],
)
def test_a_refused_run_sends_nothing_and_writes_nothing(monkeypatch, capsys, typed, more, cause):
    Path("slow.toml").write_text("[limits]\nspeed = 0.25")
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    with SimulatedRig() as rig:
        assert main(["run", "input.csv", "--port", rig.port, "--out", "out", *more]) == 1
    assert cause in capsys.readouterr().err
    assert letters(rig) == "" and not Path("out").exists()


def test_kept_frames_tracked_again_give_the_same_table_and_a_damaged_one_costs_only_itself(virtual_clock, capsys):
    assert main(["run", "input.csv", "--simulate", "--yes", "--keep-frames", "--out", "a run; $x"]) == 0
    assert main(["track", "a run; $x", "--out", "again"]) == 0
    assert Path("again/run.csv").read_text() == Path("a run; $x/run.csv").read_text()

    first = Path("a run; $x/frames/000001.npz")
    first.write_bytes(first.read_bytes()[:5000])
    assert main(["track", "a run; $x", "--out", "damaged"]) == 0
    assert "left out 1 of" in capsys.readouterr().err
    np.testing.assert_array_equal(read("damaged/run.csv")[1], read("again/run.csv")[1][1:])


def test_frames_of_format_1_are_tracked_with_other_settings():
    Path("rolled.toml").write_text("[camera]\nroll_degrees = 2\nlatency = 0.05")
    assert main(["track", "sample", "--out", "again", "--config", "rolled.toml"]) == 0
    (time,), (angles,) = read("again/run.csv")
    times, recorded = read("sample/run.csv")
    assert time == pytest.approx(times[30] - 0.05, abs=2e-6)
    assert angles == pytest.approx(recorded[30] + np.radians(2), abs=0.003)


def test_a_frame_that_holds_a_pickle_is_not_loaded(capsys):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.savez("frame.npz", **{**np.load("sample/frames/000031.npz"), "depth": np.array([Trap()])})
    assert main(["preview", "--frame", "frame.npz"]) == 1
    assert "not a depth frame" in capsys.readouterr().err and not Path("sprung").exists()


@pytest.mark.parametrize(("settings", "verdict"), [("", "angle2"), ("[box]\nx = [0.5, 1]", "0 clusters")])
def test_preview_draws_a_good_view_and_a_bad_one(virtual_clock, capsys, settings, verdict):
    Path("rig.toml").write_text(settings)
    assert main(["preview", "--simulate", "--config", "rig.toml"]) == 0
    assert verdict in capsys.readouterr().out
    assert imread("preview.png").std() > 0.1


def test_noise_prints_the_covariance_of_both_angles(virtual_clock, capsys):
    assert main(["noise", "--simulate", "--duration", "1"]) == 0
    table = np.array([line.split()[1:] for line in capsys.readouterr().out.splitlines()[-2:]], dtype=float)
    assert np.abs(table[:, 0]).max() < 0.01
    assert all(1e-6 < variance < 2e-4 for variance in np.diag(table[:, 1:]))


def test_config_prints_a_file_to_start_from(capsys):
    assert main(["config"]) == 0
    Path("rig.toml").write_text(capsys.readouterr().out)
    assert read_config("rig.toml") == Config()


def test_fit_finds_the_mass_in_a_run_of_format_1_and_plots_it(capsys):
    assert main(["fit", "sample"]) == 0
    table = Path("sample/fit/estimates.txt").read_text()
    assert table in capsys.readouterr().out
    assert float(re.search(r"^\s*m1\s+(\S+)", table, re.MULTILINE)[1]) == pytest.approx(0.110, rel=0.027)
    assert 0 < float(re.search(r"delay .* measured (\S+) ms", table)[1]) < 10  # the wheels lag by 4 ms
    assert all(imread(f"sample/fit/{name}.png").std() > 0.05 for name in ("fit", "residuals"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fit", "absent"], "Name a folder that `run` wrote"),
        (["fit", "input.csv"], "angle1"),
        (["fit", "sample", "--guess", "-1", "0.5"], "m1"),
        (["track", ".", "--out", "out"], "Name a folder that `run` wrote"),
        (["noise", "--simulate", "--duration", "nan"], "duration"),
        (["noise", "--simulate", "--true-parameters", "0", "1"], "m1 above 0"),
        (["play", "input.csv", "--port", "absent", "--yes"], "cannot open the port absent"),
    ],
)
def test_a_mistake_gets_a_message(capsys, arguments, cause):
    assert main(arguments) == 1
    assert cause in capsys.readouterr().err
