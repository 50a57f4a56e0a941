"""`casadi-fim export`: a model in a Python file, written as C."""

import argparse
import contextlib
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.c_export import export_c
from casadi_fim.files.paths import as_path
from casadi_fim.files.stored import load


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a model as C",
        description="Run a Python file, and write a model that it defines as C99 with a header and an example.",
    )
    parser.add_argument("model", metavar="FILE.py:NAME", help="the file, and the variable that holds the model")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--design", metavar="FILE.json", help="a saved design, to export its input and feedback too")
    parser.add_argument("--name", default="model", help="the start of each file name and identifier (default: model)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    model = _find_model(arguments.model)
    design = None if arguments.design is None else load(arguments.design, model)
    for path in export_c(model, arguments.out, design, name=arguments.name):
        print(path)


def _find_model(reference: str) -> Model:
    file, colon, name = reference.rpartition(":")
    variable, *attributes = parts = name.split(".")
    if not (file and colon and all(map(str.isidentifier, parts))):
        raise FimError(f"Name the file and the model's variable, such as model.py:pendulum, not {reference!r}.")
    variables = _run_file(as_path(file))
    found = variables.get(variable)
    for attribute in attributes:
        found = getattr(found, attribute, None)
    if not isinstance(found, Model):
        cause = "is not defined" if found is None else f"is a {type(found).__name__}, not a Model,"
        models = [key for key, value in variables.items() if isinstance(value, Model)]
        remedy = f"Its models are: {', '.join(models)}." if models else _NO_MODELS
        raise FimError(f"{name} {cause} in {file}. {remedy}")
    return found


_NO_MODELS = "Assign a casadi_fim.Model to a variable, outside any function or `if __name__` block."


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FimError(f"There is no file {path}. Check the path.")
    try:
        with _as_script(path):
            return runpy.run_path(str(path))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        cause = error if isinstance(error, FimError) else f"running it raised {type(error).__name__}: {error}"
        raise FimError(f"{place}: {cause}") from error


@contextlib.contextmanager
def _as_script(path: Path) -> Iterator[None]:
    """As under `python FILE`, the file can import its neighbours and does not see this command's arguments."""
    outer = sys.path, sys.argv
    sys.path, sys.argv = [str(path.resolve().parent), *sys.path], [str(path)]
    try:
        yield
    finally:
        sys.path, sys.argv = outer
