"""Events at fixed times, as jumps within the model's own equations.

The model then needs nothing from the experiment, so no caller can lose an event, and the sensitivities are exact.
A quantity is an expression that changes at each event. Where an event reads or overwrites a quantity that moves, its
state stops there and so remembers the value, and a new state gathers the change from then on.
"""

import itertools
import math
from collections.abc import Iterator

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.events import Firing, Instant
from casadi_fim.files.sbml.mathematics.symbols import TIME
from casadi_fim.files.sbml.quantities import Quantities


class Course:
    """One stored quantity over time. `fixed` is its starting value if it does not move."""

    def __init__(self, name: str, fixed: ca.SX | None = None) -> None:
        self._name, self._stops = name, list[float]()
        self.states = [ca.SX.sym(name)] if fixed is None else []
        self._settled = ca.SX(0) if fixed is None else fixed  # The part of the value that no longer moves.
        self._values = [(Instant(-math.inf, False), self._latest())]

    def read(self, time: float) -> ca.SX:
        """The value at `time`, as an expression that holds from then on."""
        if self.states and self._stops[-1:] != [time]:
            self._stops.append(time)
            self._settled = self._settled + self.states[-1]
            self.states.append(ca.SX.sym(self._name))
            self._values[-1] = self._values[-1][0], self._latest()
        return self._settled

    def add(self, instant: Instant, amount: ca.SX) -> None:
        self._settled = self._settled + amount
        self._values.append((instant, self._latest()))

    def set(self, instant: Instant, value: ca.SX) -> None:
        self.read(instant.time)
        self._settled = value
        self._values.append((instant, self._latest()))

    def value(self, t: ca.SX) -> ca.SX:
        value = self._values[0][1]
        for instant, later in self._values[1:]:
            value = ca.if_else(t > instant.time if instant.just_after else t >= instant.time, later, value)
        return value

    def state_names(self) -> list[str]:
        """Only a state that is the quantity itself at all times bears its plain name."""
        name = f"{self._name[1:-1]} concentration" if self._name.startswith("[") else self._name
        if not self._stops:
            return [name if len(self._values) == 1 else f"{name} less jumps"] * len(self.states)
        return [f"{name} until {self._stops[0]!r}", *(f"{name} since {stop!r}" for stop in self._stops)]

    def state_rates(self, t: ca.SX, rate: ca.SX) -> Iterator[ca.SX]:
        for begin, end in itertools.pairwise([None, *self._stops, None]):
            begun = rate if begin is None else ca.if_else(t >= begin, rate, 0)
            yield begun if end is None else ca.if_else(t >= end, 0, begun)

    def _latest(self) -> ca.SX:
        return self._settled + self.states[-1] if self.states else self._settled


class Courses:
    """The courses of all the stored quantities, under the `firings`."""

    def __init__(self, quantities: Quantities, firings: list[Firing]) -> None:
        self._quantities, self._symbols = quantities, quantities.symbols
        self._courses = {name: Course(name) for name in quantities.rates}
        early: dict[Firing, dict[str, ca.SX]] = {}
        for instant in sorted({moment for firing in firings for moment in (firing.triggered, firing.executed)}):
            due = _in_order([firing for firing in firings if firing.executed == instant])
            for firing in firings:
                is_undisturbed = firing.executed == instant and not any(self._overlap(firing, f) for f in due)
                if firing.triggered == instant and firing.event.uses_values_at_trigger and not is_undisturbed:
                    early[firing] = {name: self._at(instant, v) for name, v in firing.event.assignments.items()}
            for firing in due:
                self._execute(firing, early.get(firing))

    def __getitem__(self, name: str) -> Course:
        if name not in self._courses:
            self._courses[name] = Course(name, self._quantities.start.value(name))
        return self._courses[name]

    def _stored(self, expression: ca.SX) -> set[str]:
        return set(self._symbols.within(self._quantities.running(expression)))

    def _targets(self, firing: Firing) -> set[str]:
        return set(map(self._quantities.stored_form, firing.event.assignments))

    def _overlap(self, firing: Firing, other: Firing) -> bool:
        values = ca.vertcat(ca.SX(0, 1), *firing.event.assignments.values())
        return other is not firing and bool(self._stored(values) & self._targets(other))

    def _at(self, instant: Instant, expression: ca.SX) -> ca.SX:
        def value(name: str) -> ca.SX:
            if name in self._quantities.driven:
                raise FimError(f"{name} cannot be an input, because an event reads it.")
            return ca.SX(instant.time) if name == TIME else self[name].read(instant.time)

        return self._symbols.replaced(self._quantities.running(expression), value)

    def _execute(self, firing: Firing, early: dict[str, ca.SX] | None) -> None:
        """All of an event's assignments see the values from before it, also of the compartments."""
        quantities, network, instant = self._quantities, self._quantities.network, firing.executed
        changes = []
        for name, formula in firing.event.assignments.items():
            stored = quantities.stored_form(name)
            if stored in network.assigned or stored in quantities.driven:
                raise FimError(f"{firing.event.name} sets {name}, which is also set by a rule or as an input.")
            increment = None if early else _increment(formula, self._symbols[name])
            value = early[name] if early else self._at(instant, formula if increment is None else increment)
            if stored != name:
                value = value * self._at(instant, network.size(name))
            changes.append((self[stored].set if increment is None else self[stored].add, value))
        # A compartment's jump keeps the amounts in it, so it changes the concentrations that are stored.
        targets = self._targets(firing)
        diluted = [n for n in quantities.rates if n.startswith("[") and self._stored(network.size(n)) & targets]
        sizes = [self._at(instant, network.size(name)) for name in diluted]
        for change, value in changes:
            change(instant, value)
        for name, size in zip(diluted, sizes, strict=True):
            self[name].set(instant, self[name].read(instant.time) * size / self._at(instant, network.size(name)))


def _in_order(due: list[Firing]) -> list[Firing]:
    """By priority, and then as in the file."""
    ordered = sorted(due, key=lambda firing: -firing.priority)
    for first, second in itertools.pairwise(ordered):
        if first.priority == second.priority > -math.inf:
            raise FimError(
                f"{first.event.name} and {second.event.name} happen together with the same priority. "
                "Their random order is not supported; give them different priorities."
            )
    return ordered


def _increment(formula: ca.SX, variable: ca.SX) -> ca.SX | None:
    """What a formula such as `variable + dose` adds. Such an event needs no further state."""
    if formula.op() in (ca.OP_ADD, ca.OP_SUB) and ca.is_equal(formula.dep(0), variable):
        return formula.dep(1) if formula.op() == ca.OP_ADD else -formula.dep(1)
    return formula.dep(0) if formula.op() == ca.OP_ADD and ca.is_equal(formula.dep(1), variable) else None
