"""The condition table: each column is a starting value that the experiment's settings decide."""

from collections.abc import Collection, Mapping

import casadi as ca

from casadi_fim.files.petab.choices import Choice
from casadi_fim.files.petab.tables import Override, Row
from casadi_fim.files.sbml.events import Event
from casadi_fim.files.sbml.network import Network
from casadi_fim.files.sbml.system import start_symbol_name

_AS_IN_THE_MODEL = "as in the model"
_LABELS = ("conditionId", "conditionName")


class Conditions:
    """`known` gives the expression for each id that a cell may hold. `tabled` are the parameter table's ids."""

    def __init__(
        self,
        rows: Mapping[str, Row],
        network: Network,
        events: list[Event],
        known: Mapping[str, ca.SX],
        tabled: Collection[str],
    ) -> None:
        self._network = network
        self._cells: dict[str, dict[str, Override]] = {id: {} for id in rows}  # Only those that are filled.
        for id, row in rows.items():
            for column in (column for column in row.cells if column not in _LABELS):
                self._check_column(row, column, tabled)
                if row.text(column):
                    self._cells[id][column] = _cell(row, column, known)
        self.choices: dict[str, Choice] = {}
        for column in dict.fromkeys(column for cells in self._cells.values() for column in cells):

            def meaning(id: str, column: str = column) -> ca.SX:
                return network.start(network.meanings[column], {}) if id in (_AS_IN_THE_MODEL, column) else known[id]

            options = (cells.get(column, _AS_IN_THE_MODEL) for cells in self._cells.values())
            name = start_symbol_name(column, network, events)
            # An event's time must be a number, and may come from a column.
            self.choices[column] = Choice(name, options, meaning, adjustable=not events)

    def settings(self, id: str, before: str = "") -> dict[str, float]:
        """After settling under the condition `before`, a species or compartment that `id` leaves empty is kept."""
        kept = {c: cell for c, cell in self._cells.get(before, {}).items() if c not in self._network.parameters}
        cells = kept | self._cells[id]
        parts = (choice.settings(cells.get(column, _AS_IN_THE_MODEL)) for column, choice in self.choices.items())
        return {name: value for part in parts for name, value in part.items()}

    def filled(self, id: str) -> set[str]:
        """The quantities that the condition sets."""
        return {form for column in self._cells[id] for form in self._network.forms(column)}

    def _check_column(self, row: Row, column: str, tabled: Collection[str]) -> None:
        if column in tabled:
            raise row.error(f"{column} is both a column here and a row of the parameter table. Keep one.")
        if column not in self._network.meanings:
            raise row.error(f"the column {column} is neither in the model nor in an observable's formula.")
        if self._network.meanings[column] in self._network.assigned:
            raise row.error(f"{column} cannot be set by a condition, because a rule of the model computes it.")


def _cell(row: Row, column: str, known: Mapping[str, ca.SX]) -> Override:
    cell, *more = row.overrides(column)
    if more:
        raise row.error(f"{column} must be one number or one id.")
    if isinstance(cell, str) and cell not in known:
        raise row.error(f"{column} is {cell}, which is neither in the model nor in the parameter table.")
    return cell
