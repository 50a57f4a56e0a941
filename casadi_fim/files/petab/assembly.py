"""One model for all of a problem's conditions, and a recording for each group of measurements."""

import re

import casadi as ca

from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.steady import Steady
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.noise import Noise
from casadi_fim.errors import FimError
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.petab.conditions import Conditions
from casadi_fim.files.petab.measurements import MEASUREMENT_COLUMNS, Group, Run, grouped
from casadi_fim.files.petab.observables import OBSERVABLE_COLUMNS, Observable, Overrides
from casadi_fim.files.petab.parameters import PARAMETER_COLUMNS, read_parameter
from casadi_fim.files.petab.problem_file import ProblemFiles
from casadi_fim.files.petab.tables import Row, by_id, read_rows
from casadi_fim.files.sbml.document import within
from casadi_fim.files.sbml.system import InitialState, System, changing_quantities, plain, read_network
from casadi_fim.files.table.problems import notify


class Assembly:
    def __init__(self, files: ProblemFiles) -> None:
        self._files = files
        self.network, self._events = read_network(files.model)
        self.parameter_rows = by_id(read_rows(files.parameters, PARAMETER_COLUMNS), "parameterId")
        self._tabled = {id: read_parameter(row) for id, row in self.parameter_rows.items()}
        self.estimated = {id: parameter for id, parameter in self._tabled.items() if parameter.value.is_symbolic()}
        condition_rows = by_id(read_rows(files.conditions, ["conditionId"]), "conditionId")
        observable_rows = by_id(read_rows(files.observables, OBSERVABLE_COLUMNS), "observableId")
        known = self._known_ids(condition_rows, observable_rows)

        self._observables = {id: Observable(row, self.network, known) for id, row in observable_rows.items()}
        self.groups = grouped(read_rows(files.measurements, MEASUREMENT_COLUMNS), self._observables, condition_rows)
        if not self.groups:
            raise FimError(f"{files.measurements[0]}: there are no measurements.")
        used = {id for group in self.groups for id in (group.run.before, group.run.condition)}
        rows = {id: row for id, row in condition_rows.items() if id in used}
        self._conditions = Conditions(rows, self.network, self._events, known, self._tabled)
        self._choose_overrides()
        self._starts: dict[Run, InitialState | Steady] = {}
        with within(files.model):
            self._system = self._build_system()
            self.model = self._build_model()

    def _known_ids(self, conditions: dict[str, Row], observables: dict[str, Row]) -> dict[str, ca.SX]:
        """What each id stands for in a formula or a cell."""
        network = self.network
        formulas = " ".join(
            row.cells.get(column, "") for row in observables.values() for column in OBSERVABLE_COLUMNS[1:]
        )
        columns = {column for row in conditions.values() for column in row.cells}
        for id in sorted(columns.intersection(re.findall(r"\w+", formulas)) - set(network.meanings)):
            network.add_parameter(id)  # It belongs to the observables alone.
        for id, row in self.parameter_rows.items():
            if network.meanings.get(id) in network.assigned:
                raise row.error(f"{id} cannot be in the parameter table, because a rule of the model computes it.")
        changing = changing_quantities(network, self._events)
        constants = {id: parameter.value for id, parameter in self._tabled.items() if id not in changing}
        return {id: network.symbols[name] for id, name in network.meanings.items()} | constants

    def _choose_overrides(self) -> None:
        self._choices, self._usual = {}, {}
        for id, observable in self._observables.items():
            used = [group.overrides(id) for group in self.groups if id in group.series]
            if used or not observable.placeholders:
                self._choices[id], self._usual[id] = observable.choices(used), used[0] if used else ()
            else:
                notify(f"The observable {id} is left out, because no measurement fills its placeholders.")

    def _build_system(self) -> System:
        values = {id: parameter.value for id, parameter in self._tabled.items()}
        values |= {column: choice.expression for column, choice in self._conditions.choices.items()}
        meanings = self.network.meanings
        return System(self.network, self._events, {meanings[id]: v for id, v in values.items() if id in meanings}, {})

    def _build_model(self) -> Model:
        system, outputs, noise = self._system, {}, {}
        for id, choices in self._choices.items():
            outputs[id], deviation = map(system.expression, self._observables[id].output_and_deviation(choices))
            noise[id] = Noise(plain(deviation), log=self._observables[id].is_log)
        choices = [*self._conditions.choices.values(), *(choice for each in self._choices.values() for choice in each)]
        return Model(
            time=system.time,
            states=system.states,
            parameters=[parameter.value for parameter in self.estimated.values()],
            settings=[symbol for choice in choices for symbol in choice.symbols],
            dynamics=system.rates,
            outputs=outputs,
            noise=noise,
        )

    def recording(self, group: Group) -> Recording:
        times, values, deviations = group.tables(list(self.model.output_names))
        if group.run not in self._starts:
            with within(f"{self._files.measurements[0]}, under the condition {group.run}"):
                self._starts[group.run] = self._start(group.run)
        overrides = {id: group.overrides(id) for id in group.series}
        experiment = Experiment(
            initial_state=self._starts[group.run],
            duration=times[-1] or 1.0,  # Measurements at t = 0 alone still need a run.
            settings=self._settings(group.run.condition, group.run.before, overrides),
            sample_times=times,
        )
        return Recording(experiment, values, deviations=deviations)

    def _settings(
        self, condition: str, before: str = "", overrides: dict[str, Overrides] | None = None
    ) -> dict[str, float]:
        settings = self._conditions.settings(condition, before)
        for id, filling in (self._usual | (overrides or {})).items():
            for choice, option in zip(self._choices[id], filling, strict=True):
                settings |= choice.settings(option)
        return settings

    def _start(self, run: Run) -> InitialState | Steady:
        filed = self._system.initial_state
        start: InitialState | Steady = filed
        if (run.before or run.is_at_rest) and self._events:
            raise FimError("a steady state is not supported in a model with events.")
        if run.before and filed:
            settings = self._settings(run.before)
            if self._depends_on_time(self._system.rates, settings):
                notify(f"The model depends on the time, which is held at 0 while it settles under {run.before}.")
            filled = self._conditions.filled(run.condition)
            reset = {state: filed[state] for name, state in self._system.first_states.items() if name in filled}
            start = Steady(filed, settings=settings, reset=reset)
        if run.is_at_rest:
            settings = self._settings(run.condition, run.before)
            model = self.model
            outputs = model.output(model.time, model.states, [], ca.vertcat(model.parameters, model.settings))
            if self._depends_on_time([*self._system.rates, outputs], settings):
                raise FimError("the time inf is not supported in a model that depends on the time. Give a late time.")
            start = Steady(start, settings=settings) if filed else filed
        return start

    def _depends_on_time(self, expressions: list[ca.SX], settings: dict[str, float]) -> bool:
        values = ca.SX(ca.DM([settings[name] for name in self.model.setting_names]))
        written = ca.vertcat(ca.SX(0, 1), *expressions)
        return ca.depends_on(
            ca.substitute(written, self.model.settings, values) if settings else written, self.model.time
        )
