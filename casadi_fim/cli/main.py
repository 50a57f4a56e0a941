"""The `casadi-fim` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import metadata

from casadi_fim.cli import demo, export, fit
from casadi_fim.errors import FimError

_PROGRAM = "casadi-fim"
_INTERRUPTED = 130  # What a shell reports for Ctrl-C.

# Each has add_parser(subparsers), whose parser sets the default `run`: a function of the parsed arguments.
_COMMANDS = (demo, export, fit)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:  # How argparse ends after --help, --version or a mistake.
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("notice", message)
            return arguments.run(arguments) or 0
    except (FimError, OSError) as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_PROGRAM, description="Design experiments on ODE models, and fit their parameters."
    )
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {metadata.version('casadi-fim')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def _report(kind: str, message: object) -> None:
    print(f"{_PROGRAM}: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
