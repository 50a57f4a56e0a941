"""The command line's grammar."""

import argparse
from collections.abc import Sequence

from casadi_fim_rig.simulated.rig import WEIGHED


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="casadi-fim-rig", description="Run a designed input on the robot, record it with the Kinect, and fit it."
    )
    parser.set_defaults(config=None, port=None, robot=1)
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, summary: str, *shared: argparse.ArgumentParser) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, parents=shared)

    settings, devices, motion = _settings(), _devices(), _motion()
    add("play", "move the robot along an input", motion, devices, settings)

    run = add("run", "play an input and record the pendulum", motion, devices, settings)
    run.add_argument("--out", required=True, metavar="RUN", help="a new folder for the run")
    run.add_argument("--keep-frames", action="store_true", help="save the depth frames too, at 26 MB a second")

    noise = add("noise", "measure the covariance of the angles while the pendulum hangs still", devices, settings)
    noise.add_argument("--duration", type=float, default=30.0, metavar="SECONDS", help="default: 30")

    preview = add("preview", "draw the clusters and fitted lines of one frame", devices, settings)
    preview.add_argument("--out", default="preview.png", metavar="PICTURE", help="default: preview.png")
    preview.add_argument("--frame", metavar="FILE.npz", help="a saved frame, in place of the camera")

    track = add("track", "track a run's saved frames again, with its own settings or others", settings)
    track.add_argument("run", metavar="RUN", help="a folder written by `run --keep-frames`")
    track.add_argument("--out", required=True, metavar="NEW_RUN", help="a new folder for the result")

    fit = add("fit", "estimate m1 and c from a recorded run, and plot the fit")
    fit.add_argument("run", metavar="RUN", help="a run's folder, or its run.csv")
    fit.add_argument("--guess", type=float, nargs=2, metavar=("M1", "C"), help="default: 0.085 0.5")
    fit.add_argument("--out", metavar="FOLDER", help="for the estimates and plots; default: fit, in the run's folder")

    add("config", "print every setting, as a configuration file to start from", settings)

    options = parser.parse_args(argv)
    if options.command in ("play", "run") and not (options.port or options.simulate):
        commands.choices[options.command].error("give --port PORT, or rehearse with --simulate")
    return options


def _settings() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--config", metavar="RIG.toml", help="limits, camera pose, box and tracker settings")
    return shared


def _devices() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--simulate", action="store_true", help="use the simulated rig, and touch no real device")
    shared.add_argument(
        "--true-parameters",
        type=float,
        nargs=2,
        default=WEIGHED,
        metavar=("M1", "C"),
        help="of the simulated pendulum; default: {:g} {:g}".format(*WEIGHED),
    )
    return shared


def _motion() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("input", metavar="INPUT.csv", help="columns time (s) and acceleration (m/s^2)")
    shared.add_argument("--port", help="the radio's serial port, such as /dev/ttyUSB0")
    shared.add_argument("--robot", type=int, default=1, metavar="N", help="the robot's number; default: 1")
    shared.add_argument("--yes", action="store_true", help="move without asking")
    return shared
