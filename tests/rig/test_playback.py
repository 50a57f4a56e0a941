"""The sending loop, on a clock that the test moves."""

import numpy as np
import pytest

from casadi_fim import FimError
from casadi_fim_rig.robot import playback
from casadi_fim_rig.robot.profile import Profile


class Bench:
    """Both the clock and the robot. Sending packet k takes `delays[k]` s, and is answered by `says[k]`."""

    def __init__(self, monkeypatch, delays=(), says=()):
        self.now, self.sent, self.delays, self.says = 100.0, [], dict(delays), dict(says)
        monkeypatch.setattr(playback, "time", self)

    def perf_counter(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def start(self):
        pass

    def drive(self, speed):
        self.sent.append((self.now - 100, speed))
        self.now += self.delays.get(len(self.sent), 0.001)

    def read_waiting(self):
        return self.says.get(len(self.sent), b"")

    def play(self):
        report = playback.Playback()
        for command in playback.send_profile(self, Profile([0, 1], [0.5, 0.5]), lambda: None):
            report.add(command.elapsed)
        return report


def test_packets_go_at_50_hz_without_drift(monkeypatch):
    bench = Bench(monkeypatch)
    assert bench.play().notices() == []
    np.testing.assert_allclose([time for time, _ in bench.sent], np.arange(50) / 50, atol=1e-9)


def test_after_a_delay_the_speed_is_that_of_the_elapsed_time_and_no_packets_bunch(monkeypatch):
    bench = Bench(monkeypatch, delays={10: 0.079, 20: 0.0195})
    report = bench.play()
    times, speeds = np.transpose(bench.sent)
    np.testing.assert_allclose(speeds, 0.5 * times, atol=1e-9)
    assert np.diff(times).min() > 0.0199
    assert "100 ms apart" in report.notices()[0]


def test_a_stall_past_the_watchdog_ends_the_run(monkeypatch):
    bench = Bench(monkeypatch, delays={10: 0.5})
    with pytest.raises(FimError, match="stalled"):
        bench.play()
    assert len(bench.sent) == 10


def test_boot_text_ends_the_run_even_when_it_comes_in_pieces(monkeypatch):
    bench = Bench(monkeypatch, says={5: b"Robo", 6: b"t st", 7: b"arting"})
    with pytest.raises(FimError, match="rebooted"):
        bench.play()
    assert len(bench.sent) == 6


def test_noise_and_text_from_before_the_run_do_not(monkeypatch):
    assert Bench(monkeypatch, says={0: b"Robot starting", 9: b"\xf3k\x01ab\x99"}).play().packets == 50


def test_the_coarse_clock_of_windows_does_not_time_the_packets(monkeypatch):
    bench = Bench(monkeypatch)
    bench.monotonic = lambda: bench.now // 0.0156 * 0.0156
    assert bench.play().packets == 50
