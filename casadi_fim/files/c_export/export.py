"""Assembling and writing the exported files."""

import re
import textwrap
import warnings
from pathlib import Path

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.model import Model, require_model
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.files.atomic import write_atomically
from casadi_fim.files.c_export import design as design_code
from casadi_fim.files.c_export import equations, names, text
from casadi_fim.files.c_export.quantities import cautions, model_quantities
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.stored.models import names_of, require_names

# Later releases must keep this line, since it marks the files that an export may replace.
_BANNER = "/* Written by casadi-fim. The next export replaces this file, unless this line is removed. */"


def export_c(model: Model, directory: FilePath, design: Solution | None = None, *, name: str = "model") -> list[Path]:
    """Write the model as C99 that needs only libm and no heap, and return the paths of the three files.

    `<name>.h` documents the functions of `<name>.c`: the dynamics, the outputs, their Jacobians, the extended dynamics
    with A and B, and the information rate. `<name>_example.c` is a program that uses them. With a `design`, the result
    of `design` or `optimize`, they include its input, state and feedback gain as functions of time. Every C identifier
    starts with `name`, so several models can share a program. Only the files of an earlier export are replaced.
    """
    require_model(model)
    if design is not None:
        if not isinstance(design, Solution):
            raise FimError(f"design must be the result of design or optimize, but is {type(design).__name__}.")
        require_names(model, names_of(design.trajectories[0].model), "The design")
        if len(design.experiments) > 1:
            raise FimError(
                "A design of several experiments cannot be exported as C, which holds one plan. Export the model "
                "alone, and write each experiment's input with write_csv."
            )
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9]){0,30}", name):
        raise FimError(
            "name begins every C identifier, so it must be a letter and then up to 30 letters or digits, with single "
            f"underscores between them, such as 'cart_2'. It is {name!r:.60}."
        )
    paths = [as_path(directory) / f"{name}{ending}" for ending in (".h", ".c", "_example.c")]
    for path in paths:
        _require_replaceable(path)
    for path, content in zip(paths, _contents(model, design, name), strict=True):
        write_atomically(path, f"{_BANNER}\n\n{content.rstrip()}\n")
    for caution in cautions(model):
        warnings.warn(f"In the exported C: {caution}", FimWarning, stacklevel=2)
    return paths


def _contents(model: Model, design: Solution | None, name: str) -> list[str]:
    try:
        quantities = model_quantities(model)
    except RuntimeError as error:
        raise FimError(
            "The model cannot be exported as C: it calls a function that CasADi cannot differentiate twice. "
            "Write that part with CasADi's own operations."
        ) from error
    declarations, definitions = [equations.declarations(quantities, name)], [equations.definitions(quantities, name)]
    if design is not None:
        declarations.append(design_code.declarations(design, name))
        definitions.append(design_code.definitions(model, design, name))
    constants = names.index_constants(model, name)
    notes = ["/* " + "\n   ".join(textwrap.wrap(caution, 114)) + " */\n" for caution in cautions(model)]
    declared = "\n".join(notes + declarations)
    return [
        text.fill("header.h", name, **names.sizes(model), index_constants=constants, declarations=declared),
        text.fill("source.c", name, name_lists=names.name_lists(model, name), definitions="".join(definitions)),
        text.fill("example.c" if design is None else "design_example.c", name),
    ]


def _require_replaceable(path: Path) -> None:
    try:
        if not path.is_file():
            return
        with path.open("rb") as file:
            is_exported = file.read(len(_BANNER)) == _BANNER.encode()
    except OSError as error:
        raise FimError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error
    if not is_exported:
        raise FimError(f"{path} was not written by an export, so it is kept. Choose another folder or another name.")
