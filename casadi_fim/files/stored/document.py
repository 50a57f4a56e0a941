"""The saved file as a whole: its version, its kind, and its way to and from the disk."""

import json
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.trials import MonteCarlo
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.stored.field import Field
from casadi_fim.files.stored.kinds import KINDS
from casadi_fim.files.stored.models import OtherModel
from casadi_fim.files.stored.strict_json import from_json, to_json
from casadi_fim.numerics.values.sizes import SAVED_BYTES

FORMAT = "casadi-fim"
# Raise this for any change that an older release would misread, and keep reading every earlier version.
VERSION = 3

_HEAD_BYTES = 4096

Savable: TypeAlias = Experiment | Recording | Solution | Fit | MonteCarlo


def save(thing: Savable | Sequence[Savable], path: FilePath) -> None:
    """Write an experiment, a recording, a result, or a list of those, as JSON.

    A result is that of `design`, `optimize`, `estimate`, `validate` or `monte_carlo`. The file is replaced in one step,
    so a failure leaves the earlier one whole. Every later release can `load` it.
    """
    several = isinstance(thing, list | tuple) and {"kind": "list", "entries": list(map(_write, thing))}
    text = to_json({"format": FORMAT, "version": VERSION, **(several or _write(thing))}) + "\n"
    SAVED_BYTES.check(len(text), "What is to be saved")
    write_atomically(path, text)


def _write(thing: object) -> dict[str, Any]:
    for name, kind in KINDS.items():
        if isinstance(thing, kind.type):
            return {"kind": name, **kind.write(thing)}
    raise FimError(
        "save(thing, path) takes an Experiment, a Recording, the result of design, optimize, estimate or monte_carlo, "
        f"or a list of those, but thing is of type {type(thing).__name__}."
    )


def _read(field: Field, model: Model | None) -> Any:
    return KINDS[field["kind"].choice(KINDS)].read(field, model)


def load(path: FilePath, model: Model | None = None) -> Any:
    """What `save` wrote to `path`. Nothing in the file is run as code.

    The file does not hold the model's equations. Pass the `model` to use what needs them, such as a trajectory's
    outputs; everything else works without it.
    """
    if model is not None and not isinstance(model, Model):
        raise FimError(f"model must be a casadi_fim.Model or None, but is {type(model).__name__}.")
    document = _parse(path)
    if "format" not in document or document["format"].value != FORMAT:
        raise _foreign(path, f'it lacks "format": "{FORMAT}"')
    try:
        document.version = version = document["version"].count()
        if version < 1:
            raise document["version"].must_be("1 or more")
        if version <= VERSION and document["kind"].value == "list":
            return [_read(entry, model) for entry in document["entries"].entries()]
        if version <= VERSION:
            return _read(document, model)
    except OtherModel as error:
        raise FimError(f"{path}: {error}") from None
    except FimError as error:
        raise _damaged(path, error) from None
    raise FimError(f"{path} has format version {version}, but this release reads up to {VERSION}. Upgrade casadi-fim.")


def _parse(path: FilePath) -> Field:
    try:
        with as_path(path).open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if not head.strip(b"\0"):  # A power cut can leave NULs.
                raise _damaged(path, "it is empty.")
            # A wrong file may be huge, so its start is checked first.
            if not head.decode(json.detect_encoding(head), errors="replace").lstrip().startswith("{"):
                raise _foreign(path, "it does not begin with {")
            SAVED_BYTES.check(os.fstat(file.fileno()).st_size, str(path))
            content = head + file.read(SAVED_BYTES.most)  # A pipe has no size to ask for.
            SAVED_BYTES.check(len(content), str(path))
            return Field(from_json(content))
    except OSError as error:
        raise FimError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except ValueError as error:
        raise _damaged(path, f"it is cut short or is not valid JSON ({error}).") from None


def _foreign(path: FilePath, sign: str) -> FimError:
    return FimError(
        f"{path} was not written by casadi_fim.save: {sign}. Check the path; for a table of measurements, use "
        "read_recording."
    )


def _damaged(path: FilePath, cause: object) -> FimError:
    return FimError(f"{path} is damaged: {cause} Correct it, or use another copy.")
