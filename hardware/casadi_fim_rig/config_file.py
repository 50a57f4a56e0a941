"""The configuration as a TOML file."""

import codecs
import json
import tomllib
from dataclasses import asdict, replace
from typing import Any

from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.config import Config
from casadi_fim_rig.errors import RigError, notify

FORMAT = 1
_LARGEST = 10**6


def read_config(path: FilePath) -> Config:
    """Read a TOML file. Whatever it leaves out keeps its default; a name that is not known is an error."""
    try:
        with as_path(path).open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise RigError(f"cannot read the configuration file {path}: {error.strerror}") from error
    if len(data) > _LARGEST:
        raise RigError(f"{path} is over {_LARGEST} bytes long, so it is not a configuration file")
    # Windows editors add byte-order marks. Only a comment can hold anything but ASCII, so no code page matters.
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    text = "\n".join(data.decode(encoding, errors="replace").splitlines())
    try:
        config = _from_tables(tables := tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise RigError(f"{path} is not valid TOML: {error}") from error
    except RigError as error:
        raise RigError(f"{path}: {error}") from None
    if not any(tables.values()):
        notify(
            [f"{path} holds no settings, so the defaults apply. `casadi-fim-rig config` prints a file to start from"]
        )
    return config


def config_text(config: Config) -> str:
    """Every setting, as `read_config` reads it."""
    lines = [f"format = {FORMAT}"]
    for section, values in asdict(config).items():
        lines += ["", f"[{section}]", *(f"{name} = {json.dumps(value)}" for name, value in values.items())]
    return "\n".join(lines) + "\n"


def _from_tables(tables: dict[str, Any]) -> Config:
    if not isinstance(version := tables.pop("format", FORMAT), int):
        raise RigError(f"format must be a whole number with no quotes, not {version!r}")
    if version != FORMAT:
        raise RigError(f"it has format {version!r}, and this version reads format {FORMAT}; upgrade casadi-fim")
    defaults = Config()
    known = asdict(defaults)
    sections = {}
    for section, values in tables.items():
        if section not in known or not isinstance(values, dict):
            raise RigError(f"{section!r} is not a section; settings go under {', '.join(f'[{s}]' for s in known)}")
        if unknown := sorted(values.keys() - known[section].keys()):
            raise RigError(f"[{section}] has no setting {unknown[0]!r}; it has {', '.join(known[section])}")
        try:
            sections[section] = replace(getattr(defaults, section), **values)
        except RigError as error:
            raise RigError(f"[{section}] {error}") from None
    return Config(**sections)
