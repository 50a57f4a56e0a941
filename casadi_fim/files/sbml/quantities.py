"""How each quantity follows from the others, at the start and during the run."""

from collections.abc import Collection, Mapping

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.mathematics.symbols import RATE_OF, TIME, Resolver
from casadi_fim.files.sbml.network import Network


class Quantities:
    """`given` replaces what the file says of some starting values, and the `driven` quantities are set from outside.

    `start` writes an expression out at t = 0, in numbers and what is given. `running` writes it out in the time and
    the stored quantities: those that no rule computes from others. Of these, the ones in `rates` move.
    """

    def __init__(self, network: Network, given: Mapping[str, ca.SX], driven: Collection[str] = ()) -> None:
        self.network, self.symbols, self._given, self.driven = network, network.symbols, given, driven
        taken = {form for name in driven for form in network.forms(name)}
        self._assigned = {name: rule for name, rule in network.assigned.items() if name not in taken}
        in_order = (name for name in map(self.stored_form, network.meanings) if name not in taken)
        self.rates = {name: network.rates[name] for name in in_order if name in network.rates}
        self.start = Resolver(self.symbols, self._at_start)
        self.running = Resolver(self.symbols, self._in_the_run)

    def stored_form(self, name: str) -> str:
        """A species is kept as an amount, unless a rule or an input sets its concentration."""
        forms = self.network.forms(name)
        setters = (self.driven, self.network.assigned, self.network.rates)
        return next((form for names in setters for form in forms if form in names), forms[0])

    def _in_the_run(self, name: str) -> ca.SX | None:
        if name.startswith(RATE_OF):
            return self._rate(name.removeprefix(RATE_OF))
        if name != (stored := self.stored_form(name)):
            return self.network.converted(self.symbols[stored], stored, name)
        return self._assigned.get(name)

    def _rate(self, name: str) -> ca.SX:
        if name in self.driven:
            raise FimError(f"{name} cannot be an input, because the model uses its rateOf.")
        definition = self._in_the_run(name)
        return self.rates.get(name, ca.SX(0)) if definition is None else self.symbols.rate(definition)

    def _at_start(self, name: str) -> ca.SX:
        if name == TIME:
            return ca.SX(0)
        if name.startswith(RATE_OF):
            return self._rate(name.removeprefix(RATE_OF))
        return self.network.start(name, self._given)
