"""The `casadi-fim-rig` command."""

import argparse
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from casadi_fim import FimError
from casadi_fim_rig import SimulatedRig, fit, noise, play, preview, run, track
from casadi_fim_rig.arguments import parse_arguments
from casadi_fim_rig.config import Config
from casadi_fim_rig.config_file import config_text, read_config
from casadi_fim_rig.errors import RigError
from casadi_fim_rig.interrupts import Interrupted
from casadi_fim_rig.robot.link import check_address
from casadi_fim_rig.robot.profile import Profile, checked_profile
from casadi_fim_rig.runs.layout import unused_folder
from casadi_fim_rig.runs.reading import table_path


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0, or 1 after an error, or 128 plus the number of the signal that ended the command."""
    options = parse_arguments(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            config = read_config(options.config) if options.config else Config()
            print(_COMMANDS[options.command](options, config))
        except FimError as error:
            _report(f"error: {error}", error)
            return 1
        except KeyboardInterrupt as interrupt:
            _report(str(interrupt) or "interrupted", interrupt)
            return 128 + (interrupt.signal_number if isinstance(interrupt, Interrupted) else signal.SIGINT)
    return 0


def _report(message: str, error: BaseException) -> None:
    print(message, *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)


def _play(options: argparse.Namespace, config: Config) -> object:
    profile = _agreed_profile(options, config)
    with _rig(options, config) as port:
        return play(profile, port=port, robot=options.robot, config=config)


def _run(options: argparse.Namespace, config: Config) -> object:
    unused_folder(options.out)
    profile = _agreed_profile(options, config)
    with _rig(options, config) as port:
        return run(profile, options.out, port=port, robot=options.robot, config=config, keep_frames=options.keep_frames)


def _noise(options: argparse.Namespace, config: Config) -> object:
    with _rig(options, config):
        print(f"Watching for {options.duration:g} s; keep the pendulum still.", flush=True)
        return noise(options.duration, config=config)


def _preview(options: argparse.Namespace, config: Config) -> object:
    with _rig(options, config):
        return f"{options.out}: {preview(options.out, frame=options.frame, config=config)}"


def _track(options: argparse.Namespace, config: Config) -> object:
    return track(options.run, options.out, config=config if options.config else None)


def _fit(options: argparse.Namespace, config: Config) -> object:
    out = options.out or table_path(options.run).parent / "fit"
    return f"{fit(options.run, options.guess, out=out)}\nThe table and the plots are in {out}"


def _config(options: argparse.Namespace, config: Config) -> object:
    return config_text(config).rstrip()


_COMMANDS = {
    "play": _play,
    "run": _run,
    "noise": _noise,
    "preview": _preview,
    "track": _track,
    "fit": _fit,
    "config": _config,
}


def _agreed_profile(options: argparse.Namespace, config: Config) -> Profile:
    check_address(options.robot)
    profile = checked_profile(options.input, config.limits)
    print(f"{options.input}: {profile.describe()}", flush=True)
    if not options.yes:
        place = "the simulated rig" if options.simulate else options.port
        try:
            answer = input(f"Move robot {options.robot} on {place}? [y/N] ")
        except (EOFError, OSError, RuntimeError):  # standard input is empty or closed
            answer = ""
        if answer.strip().lower() not in ("y", "yes"):
            raise RigError("nothing has moved. Answer y, or pass --yes")
    return profile


@contextmanager
def _rig(options: argparse.Namespace, config: Config) -> Iterator[str]:
    """The port to use, with the simulated rig behind it if that was asked for."""
    if options.simulate:
        with SimulatedRig(options.true_parameters, robot=options.robot, config=config) as rig:
            print("Simulated rig with m1 = {:g} and c = {:g}".format(*options.true_parameters), flush=True)
            yield rig.port
    else:
        yield options.port
