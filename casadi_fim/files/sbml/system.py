"""An SBML model as states, rates and a start."""

from collections.abc import Mapping
from pathlib import Path

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.document import read_document, within
from casadi_fim.files.sbml.events import Event, Firing, firings, read_events
from casadi_fim.files.sbml.jumps import Courses
from casadi_fim.files.sbml.mathematics.symbols import TIME
from casadi_fim.files.sbml.network import Network
from casadi_fim.files.sbml.quantities import Quantities

InitialState = dict[str, float | ca.SX]


def read_network(path: Path) -> tuple[Network, list[Event]]:
    document = read_document(path)
    with within(path):
        network = Network(document.getModel())
        return network, read_events(document.getModel(), network)


class System:
    """`given` holds starting values in the model's parameters and settings, and `inputs` the inputs' symbols."""

    def __init__(
        self, network: Network, events: list[Event], given: Mapping[str, ca.SX], inputs: Mapping[str, ca.SX]
    ) -> None:
        self.time, self._inputs = ca.SX.sym("time"), inputs
        self._quantities = quantities = Quantities(network, given, inputs)
        due: list[Firing] = []
        for event in events:
            timing = fixed_timing(event, events, quantities)
            with within(event.name):
                if strangers := [s.name() for s in ca.symvar(timing) if not ca.is_equal(s, network.symbols.time)]:
                    raise FimError(f"its time must be fixed, so {strangers[0]} cannot be unknown or vary between runs.")
                due += firings(event, timing, network.symbols.time)
        self._courses = Courses(quantities, due)
        courses = [self._courses[name] for name in quantities.rates]
        names = [name for course in courses for name in course.state_names()]
        self.first_states = {name: self._courses[name].state_names()[0] for name in quantities.rates}
        self.states = _column([ca.SX.sym(name) for name in names])
        self._unnamed = _column([state for course in courses for state in course.states])
        rates = ca.vertsplit(self.expression(_column(list(quantities.rates.values()))))
        self.rates = [part for c, rate in zip(courses, rates, strict=False) for part in c.state_rates(self.time, rate)]
        starts = [
            ca.SX(0) if index else quantities.start.value(name)
            for name, course in zip(quantities.rates, courses, strict=True)
            for index in range(len(course.states))
        ]
        self.initial_state: InitialState = dict(zip(names, map(plain, starts), strict=True))

    def expression(self, expression: ca.SX) -> ca.SX:
        """An expression in the network's quantities, in the model's symbols."""

        def value(name: str) -> ca.SX:
            if name == TIME:
                return self.time
            return self._inputs[name] if name in self._inputs else self._courses[name].value(self.time)

        written = self._quantities.symbols.replaced(self._quantities.running(expression), value)
        return ca.substitute(written, self._unnamed, self.states) if self._unnamed.numel() else written


def fixed_timing(event: Event, events: list[Event], quantities: Quantities) -> ca.SX:
    """The event's trigger, delay and priority, in the time and what is given."""
    symbols = quantities.symbols
    changing = {*changing_quantities(quantities.network, events), *quantities.driven}
    timing = quantities.running(event.timing)
    if moving := [name for name in symbols.within(timing) if name in changing]:
        raise FimError(
            f"{event.name} is not supported: when it happens depends on {moving[0]}, which changes during the run. "
            "Only events at fixed times are."
        )
    return symbols.replaced(timing, lambda name: symbols.time if name == TIME else quantities.start.value(name))


def start_symbol_name(name: str, network: Network, events: list[Event]) -> str:
    """The name for a quantity's starting value, which must not pass for the quantity if that changes."""
    id = network.forms(name)[0]  # CasADi takes a name in brackets for a list.
    return f"{id}(0)" if id in changing_quantities(network, events) else id


def changing_quantities(network: Network, events: list[Event]) -> set[str]:
    names = (*network.rates, *(name for event in events for name in event.assignments))
    return {form for name in names for form in network.forms(name)}


def plain(expression: ca.SX) -> float | ca.SX:
    return float(expression) if expression.is_constant() else expression


def _column(entries: list[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)
