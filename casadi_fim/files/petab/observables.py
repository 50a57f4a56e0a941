"""The observable table: outputs and their noise, with placeholders that each measurement fills."""

import math
import re
from collections.abc import Mapping, Sequence

import casadi as ca

from casadi_fim.files.petab.choices import Choice
from casadi_fim.files.petab.tables import Override, Row
from casadi_fim.files.sbml.document import within
from casadi_fim.files.sbml.network import Network

OBSERVABLE_COLUMNS = ("observableId", "observableFormula", "noiseFormula")

Overrides = tuple[Override, ...]  # For the output's placeholders, and then the noise's.

_KINDS = ("observableParameter", "noiseParameter")


class Observable:
    """`known` gives the expression for each id that a formula or an override may hold."""

    def __init__(self, row: Row, network: Network, known: Mapping[str, ca.SX]) -> None:
        self.id, self._known = row.id("observableId"), known
        if row.choice("noiseDistribution", ("normal", "laplace")) == "laplace":
            raise row.error(f'Laplace noise is not supported. Make {self.id} normal, and fit with loss="huber".')
        transformation = row.choice("observableTransformation", ("lin", "log", "log10"))
        self.is_log = transformation != "lin"
        texts = [row.cells.get(column, "") for column in OBSERVABLE_COLUMNS[1:]]
        self._names = {kind: self._placeholder_names(kind, " ".join(texts)) for kind in _KINDS}
        self.placeholders = {name: ca.SX.sym(name) for kind in _KINDS for name in self._names[kind]}
        with within(row.place):
            self._output = network.text(texts[0], {**known, **self.placeholders})
            deviation = network.text(texts[1], {self.id: self._output, **known, **self.placeholders})
        self._deviation = deviation * (math.log(10) if transformation == "log10" else 1)  # Of ln y, if logarithmic.
        self._numeric: dict[Overrides, float | None] = {}

    def overrides(self, measurement: Row) -> Overrides:
        found: Overrides = ()
        for kind, names in self._names.items():
            given = measurement.overrides(f"{kind}s")
            if len(given) != len(names):
                raise measurement.error(f"{kind}s holds {len(given)} values, but {self.id} has {len(names)} to fill.")
            if strangers := [id for id in given if isinstance(id, str) and id not in self._known]:
                raise measurement.error(f"{kind}s holds {strangers[0]}, which is not in the parameter table.")
            found += given
        return found

    def of_output(self, overrides: Overrides) -> Overrides:
        return overrides[: len(self._names[_KINDS[0]])]

    def numeric_deviation(self, overrides: Overrides) -> float | None:
        """None if the deviation depends on the model or on what is estimated."""
        if overrides not in self._numeric:  # Thousands of rows may share their overrides.
            values = [self._known[value] if isinstance(value, str) else ca.SX(value) for value in overrides]
            deviation = self._filled(self._deviation, values)
            self._numeric[overrides] = float(deviation) if deviation.is_constant() else None
        return self._numeric[overrides]

    def choices(self, used: Sequence[Overrides]) -> list[Choice]:
        options = zip(self.placeholders, zip(*used, strict=True), strict=True)
        return [Choice(name, column, self._known.__getitem__) for name, column in options]

    def output_and_deviation(self, choices: Sequence[Choice]) -> tuple[ca.SX, ca.SX]:
        values = [choice.expression for choice in choices]
        return self._filled(self._output, values), self._filled(self._deviation, values)

    def _filled(self, expression: ca.SX, values: Sequence[ca.SX]) -> ca.SX:
        if not values:
            return expression
        return ca.substitute(expression, ca.vertcat(*self.placeholders.values()), ca.vertcat(*values))

    def _placeholder_names(self, kind: str, text: str) -> list[str]:
        """Numbered from 1 without a gap. One after a gap is left out, and so is undefined in the formula."""
        numbers, names = set(re.findall(rf"\b{kind}(\d+)_{self.id}\b", text)), list[str]()
        while str(len(names) + 1) in numbers:
            names.append(f"{kind}{len(names) + 1}_{self.id}")
        return names
