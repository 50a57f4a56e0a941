"""The first line of a recording's CSV file, a comment that holds what the rows cannot: the experiment.

It is in the format of a saved file, and carries that format's version.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.errors import FimError
from casadi_fim.files.stored.document import VERSION
from casadi_fim.files.stored.experiments import read_experiment, write_experiment
from casadi_fim.files.stored.field import Field
from casadi_fim.files.stored.strict_json import from_json, to_json
from casadi_fim.numerics.curves.signal import INTERPOLATIONS

_MARK = "# casadi-fim recording "


@dataclass(frozen=True)
class Description:
    experiment: Experiment  # Without sample times, which the rows give.
    inputs: Sequence[str]  # The columns.
    outputs: Sequence[str]
    interpolation: str | None  # If the rows hold the whole input, which the experiment then lacks.

    def line(self) -> str:
        fields = {
            "version": VERSION,
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "interpolation": self.interpolation,
            "experiment": write_experiment(self.experiment),
        }
        text = json.dumps(json.loads(to_json(fields)))
        # A delimiter within a name would begin a cell, which a spreadsheet might run as a formula.
        return _MARK + re.sub(r'"(?:[^"\\]|\\.)*"', lambda name: re.sub("[,;]", _escaped, name[0]), text) + "\n"


def _escaped(match: re.Match[str]) -> str:
    return f"\\u{ord(match[0]):04x}"


def deviation_column(output: str) -> str:
    return f"{output} deviation"


def limit_column(output: str) -> str:
    return f"{output} limit"


def numbered(kind: str, count: int) -> list[str]:
    """The columns of channels that have no names."""
    return [kind] if count == 1 else [f"{kind}{index + 1}" for index in range(count)]


def read_description(first_line: str, source: str) -> Description | None:
    if not first_line.lstrip('"').startswith(_MARK):
        return None
    try:
        fields = Field(from_json(first_line.removeprefix(_MARK).encode()))
        fields.version = version = fields["version"].count()
        if version <= VERSION:
            interpolation = fields["interpolation"].unless_null(lambda field: field.choice(INTERPOLATIONS))
            experiment = read_experiment(fields["experiment"])
            return Description(experiment, fields["inputs"].texts(), fields["outputs"].texts(), interpolation)
    except (FimError, ValueError) as error:
        raise FimError(
            f"{source}, line 1: the description of the experiment is damaged, as a spreadsheet would leave it "
            f"({error}). Restore the line, or delete it and pass initial_state= and the rest."
        ) from None
    raise FimError(
        f"{source} has format version {version}, but this release reads up to {VERSION}. Upgrade casadi-fim."
    )
