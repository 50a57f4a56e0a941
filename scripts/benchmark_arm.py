"""From a log to a URDF file: a real Staubli TX40, and a simulated UR5 with a payload.

python scripts/benchmark_arm.py tx40 FOLDER   with tx40_mdh_modified.urdf, pos_read_data.csv and curr_data.csv
python scripts/benchmark_arm.py ur5 FILE      ur5_robot.urdf

The first is examples/staubli_TX40 of figaroh-examples, and the second is from example-robot-data. Torques are RMS
values in N m, and times are CPU seconds.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

import casadi_fim as cf

PAYLOAD = """<link name="load"><inertial><origin xyz="0.03 0.12 0.05"/><mass value="3"/>
  <inertia ixx="0.006" iyy="0.009" izz="0.012" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="grip" type="fixed"><parent link="wrist_3_link"/><child link="load"/></joint></robot>"""
NOISE, RESOLUTION, TRACKING_ERROR, RATE = 0.1, 1e-4, 0.005, 500  # N m, rad, rad, Hz


def show(label: str, errors: np.ndarray, remark: str = "") -> None:
    print(f"{label:46}", *(f"{size:6.3f}" for size in np.sqrt(np.mean(errors**2, axis=0))), "", remark, flush=True)


def fitted(arm, log: cf.Recording) -> tuple[cf.Fit, str]:
    begun = time.process_time()
    fit = cf.estimate(arm.model, arm.parameters, log, arm.bounds, prior=arm.prior)
    return fit, f"{time.process_time() - begun:.1f} s{'' if fit.converged else ', not converged'}"


def least_inertia(model: cf.Model, parameters: np.ndarray) -> float:
    """The mass matrix's least eigenvalue in 1000 random poses."""
    torques = model.output(0, model.states, model.inputs, parameters)
    mass = ca.Function("mass", [model.states], [ca.jacobian(torques, model.inputs)])
    poses = np.random.default_rng(0).uniform(-np.pi, np.pi, (1000, len(model.state_names)))
    return min(np.linalg.eigvalsh(mass(pose).full())[0] for pose in poses)


def tx40(folder: Path) -> None:
    gears = np.diag([32.0, 32, 45, -48, 45, 32])
    gears[5, 4] = 32
    angles, loads = (
        np.loadtxt(folder / f"{name}_data.csv", delimiter=",", skiprows=1) for name in ("pos_read", "curr")
    )
    positions = np.linalg.solve(gears, angles.T).T + np.pi / 2 * np.array([0, -1, 1, 0, 0, 0])
    table, half = (np.arange(len(angles)) / 5000, positions, loads @ gears), len(angles) // 2
    for label, options in (
        ("rigid", {}),
        ("motors", {"motors": gears}),
        ("motors, physical", {"motors": gears, "physical": True}),
    ):
        arm, begun = cf.read_urdf(folder / "tx40_mdh_modified.urdf", **options), time.process_time()
        log = arm.recording(*table)
        print(f"Recording: {log.cutoff:.0f} Hz, {len(log.times)} samples, {time.process_time() - begun:.1f} s")
        fit, took = fitted(arm, log)
        show(f"{label}: whole log", fit.residuals[0], f"{took}, inertia {least_inertia(arm.model, fit.parameters):.4f}")
        first, second = (arm.recording(*(part[rows] for part in table)) for rows in (slice(half), slice(half, None)))
        fit, took = fitted(arm, first)
        show(f"{label}: first half, fitted", fit.residuals[0], took)
        show(f"{label}: second half, validated", cf.validate(arm.model, fit.parameters, second).residuals[0])


def waves(times: np.ndarray, sizes: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """Positions, speeds and accelerations: a sine for each joint."""
    rates = 2 * np.pi * hertz
    return np.array([sizes * rates**k * np.sin(np.outer(times, rates) + k * np.pi / 2) for k in range(3)])


def ur5(file: Path, scratch: Path) -> None:
    (scratch / "true.urdf").write_text(
        file.read_text()
        .replace("</robot>", PAYLOAD)
        .replace('damping="0.0" friction="0.0"', 'damping="1.5" friction="2.0"')
    )
    true, arm, rng = cf.read_urdf(scratch / "true.urdf"), cf.read_urdf(file, noise=NOISE), np.random.default_rng(0)

    def torques(robot, motion: np.ndarray) -> np.ndarray:
        return robot.model.output(0, np.hstack(motion[:2]).T, motion[2].T, robot.parameters).full().T

    best = cf.design(
        arm.model,
        arm.parameters,
        cf.Experiment(initial_state=arm.rest_state, duration=10),
        criterion="D",
        input_bounds=arm.input_bounds,
        constraints=arm.constraints,
        final_constraints=[arm.model.states == arm.rest_state],
    )
    times = np.arange(10 * RATE + 1) / RATE
    motion = np.array([*np.hsplit(best.trajectory.state(times), 2), best.trajectory.input(times)])
    motion += waves(times, np.full(6, TRACKING_ERROR), rng.uniform(1, 3, 6))
    table = times, RESOLUTION * np.round(motion[0] / RESOLUTION), rng.normal(torques(true, motion), NOISE)
    other = waves(times, rng.uniform(0.7, 1.2, 6), rng.uniform(0.15, 0.35, 6))
    show("the file as it was, on another motion", torques(arm, other) - torques(true, other))
    for physical in (False, True):
        arm = cf.read_urdf(file, noise=NOISE, physical=physical)
        fit, took = fitted(arm, log := arm.recording(*table))
        arm.write_urdf(scratch / "fitted.urdf", fit.parameters)
        errors = torques(cf.read_urdf(scratch / "fitted.urdf"), other) - torques(true, other)
        show(f"written and read again, physical={physical}", errors, f"{took}, cutoff {log.cutoff:.0f} Hz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("arm", choices=["tx40", "ur5"])
    parser.add_argument("path", type=Path)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The starting input gives no information")
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        if arguments.arm == "tx40":
            tx40(arguments.path)
        else:
            ur5(arguments.path, Path(scratch))


if __name__ == "__main__":
    main()
