"""The saved file as a whole: its version, its kind, and its way to and from the disk."""

import json
from typing import Any

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.stored.field import Field
from casadi_fim.files.stored.kinds import KINDS
from casadi_fim.files.stored.models import OtherModel
from casadi_fim.files.stored.strict_json import from_json, to_json

FORMAT = "casadi-fim"
# Raise this for any change that an older release would misread, and keep reading every earlier version.
VERSION = 1

_HEAD_BYTES = 4096


def save(thing: Any, path: FilePath) -> None:
    """Write an experiment, a recording, or the result of `design`, `optimize` or `estimate`, as JSON.

    The file is replaced in one step, so a failure leaves the earlier one whole. Every later release can `load` it.
    """
    for name, kind in KINDS.items():
        if isinstance(thing, kind.type):
            document = {"format": FORMAT, "version": VERSION, "kind": name, **kind.write(thing)}
            write_atomically(path, to_json(document) + "\n")
            return
    raise FimError(
        "save(thing, path) takes an Experiment, a Recording, or the result of design, optimize or estimate, "
        f"but thing is a {type(thing).__name__}."
    )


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
        version = document["version"].count()
        if version < 1:
            raise document["version"].must_be("1 or more")
        if version <= VERSION:
            return KINDS[document["kind"].choice(KINDS)].read(document, model)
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
            return Field(from_json(head + file.read()))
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
