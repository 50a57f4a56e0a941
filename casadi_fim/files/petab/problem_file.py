"""The YAML file that names a problem's other files."""

from pathlib import Path
from typing import Any, NamedTuple

from casadi_fim.errors import FimError
from casadi_fim.files.extras import import_extra
from casadi_fim.files.petab.tables import text_of
from casadi_fim.files.sbml.document import within


class ProblemFiles(NamedTuple):
    model: Path
    parameters: list[Path]
    conditions: list[Path]
    observables: list[Path]
    measurements: list[Path]


def read_problem_file(path: Path) -> ProblemFiles:
    yaml, text = import_extra("yaml", "sbml", "Reading PEtab"), text_of(path)
    with within(path):
        try:
            content = yaml.load(text, yaml.BaseLoader)  # Only text, lists and dicts: never an object.
        except (yaml.YAMLError, RecursionError) as error:
            raise FimError(f"this is not valid YAML: {' '.join(str(error).split()):.300}") from None
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, str):
            raise FimError("this is not a PEtab problem: it has no format_version. Name the problem's YAML file.")
        if version.split(".")[0] != "1":
            raise FimError(f"PEtab version {version:.20} is not supported, only version 1.")
        if content.get("extensions"):
            raise FimError("PEtab extensions are not supported.")
        problems = content.get("problems")
        if not (isinstance(problems, list) and problems and all(isinstance(entry, dict) for entry in problems)):
            raise FimError("problems must be a list of entries that name the model's and the tables' files.")
        models = _paths(problems, "sbml_files", path.parent)
        if len(models) > 1:
            raise FimError("a problem with several SBML models is not supported.")
        tables = (_paths(problems, f"{kind}_files", path.parent) for kind in ("condition", "observable", "measurement"))
        return ProblemFiles(models[0], _paths([content], "parameter_file", path.parent), *tables)


def _paths(entries: list[dict[str, Any]], key: str, folder: Path) -> list[Path]:
    paths = []
    for entry in entries:
        names: list[Any] = entry[key] if isinstance(entry.get(key), list) else [entry.get(key)]
        if not names or not all(name and isinstance(name, str) and "\0" not in name for name in names):
            raise FimError(f"{key} must name a file, or a list of files.")
        if addresses := [name for name in names if "://" in name]:
            raise FimError(f"{key} holds the address {addresses[0]:.200}. Download that file, and name it instead.")
        paths += [folder / name for name in names]
    return list(dict.fromkeys(paths))
