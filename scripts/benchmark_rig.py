"""Measure the tracker, the spacing of the packets, and the whole loop from design to fit, on the simulated rig."""

import argparse
import tempfile
import time

import numpy as np

import casadi_fim as cf
import casadi_fim_rig as rig
from casadi_fim.examples import CartPendulum
from casadi_fim_rig.camera.frames import DepthFrame
from casadi_fim_rig.config import Camera
from casadi_fim_rig.simulated.scene import INTRINSICS, Scene
from casadi_fim_rig.tracking.tracker import Tracker

TRUE = np.array([0.110, 0.180])


def measure_tracker(frames: int) -> None:
    scene, tracker = Scene(Camera()), Tracker()
    poses = np.random.default_rng(0).uniform(-1, 1, (frames, 3)) * [0.6, np.pi / 3, np.pi / 3]
    seen, milliseconds = [], []
    for number, pose in enumerate(poses):
        frame = DepthFrame(scene.render(*pose), number, number, INTRINSICS)
        began = time.perf_counter()
        measurement = tracker.track(frame)
        milliseconds.append(1e3 * (time.perf_counter() - began))
        seen.append((measurement.cart, measurement.angle1, measurement.angle2))
    cart, first, second = np.sqrt(np.nanmean((seen - poses) ** 2, axis=0))
    median, slow = np.percentile(milliseconds, [50, 99])
    print(f"Tracker, {frames} frames over +-60 degrees, {np.isnan(seen).any(axis=1).sum()} of them refused")
    print(f"  time a frame: median {median:.1f} ms, 99th percentile {slow:.1f} ms (target: under 15)")
    print(f"  RMS error: angles {first:.4f} and {second:.4f} rad (target: under 0.01), cart {1e3 * cart:.1f} mm")


def measure_loop(name: str, experiment: cf.Experiment, runs: int) -> None:
    errors, sent, received, missing = [], [], [], 0
    for seed in range(runs):
        with tempfile.TemporaryDirectory() as folder:
            with rig.SimulatedRig(TRUE, seed=seed) as simulated:
                recorded = rig.run(experiment, folder, port=simulated.port)
            errors.append(100 * np.abs(rig.fit(folder).parameters / TRUE - 1))
        arrivals = [packet.time for packet in simulated._firmware.packets if packet.data.startswith(b"d")]
        received.append(1e3 * np.diff(arrivals).max())
        sent.append(1e3 * recorded.playback.longest_gap)
        missing += recorded.missing.total()
    print(f"{name} input, {runs} runs, {missing} frames missing")
    print(f"  longest gap between packets: {max(sent):.1f} ms sent, {max(received):.1f} ms received (target: under 40)")
    for parameter, paper, error in zip(("m1", "c"), (2.7, 17.2), np.transpose(errors), strict=True):
        print(f"  error in {parameter}: median {np.median(error):.2f}%, worst {error.max():.2f}% (paper: {paper}%)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=10, help="of each input, at about 8 s each")
    options = parser.parse_args()
    measure_tracker(options.frames)
    cart = CartPendulum()
    best = cf.design(
        cart.model,
        cart.parameters,
        cart.experiment,
        running_cost=cart.running_cost,
        information_weight=cart.information_weight,
    )
    measure_loop("Designed", best.experiment, options.runs)
    measure_loop("Initial", cart.experiment, options.runs)
