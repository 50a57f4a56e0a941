"""What an SBML model says, as expressions in named quantities.

A species S is two quantities: its amount "S" and its concentration "[S]". A reaction's own parameter is "reaction.k".
"""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.document import within
from casadi_fim.files.sbml.mathematics.formula import Evaluator
from casadi_fim.files.sbml.mathematics.mathml import from_mathml
from casadi_fim.files.sbml.mathematics.symbols import Symbols
from casadi_fim.files.sbml.mathematics.text import from_text
from casadi_fim.files.table.problems import notify

_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}


class Network:
    def __init__(self, model: Any) -> None:
        self.symbols = Symbols()
        self.meanings: dict[str, str] = {}  # The quantity that an id stands for in the file's own formulas.
        self.parameters: list[str] = []
        self.compartments: dict[str, str | None] = {}  # Of each species; None if it has no extent.
        self.sizeless: set[str] = set()  # The compartments for which the file gives no size.
        self.values: dict[str, float] = {}  # At the start, unless a formula says otherwise.
        self.initial: dict[str, ca.SX] = {}  # By initial assignments.
        self.assigned: dict[str, ca.SX] = {}  # At all times: assignment rules, and the reactions' rates.
        self.rates: dict[str, ca.SX] = {}  # By rate rules, and for amounts by the reactions.
        self._evaluate = Evaluator(self.symbols, _functions(model))
        self._declare_quantities(model)
        self._read_rules(model)
        self._read_reactions(model)
        if model.getNumConstraints():
            notify("The SBML model's constraints do not change its motion, and are not checked.")

    def mathml(self, element: Any, place: str, local: Mapping[str, str] | None = None) -> ca.SX | None:
        """The element's mathematics, or None if it has none."""
        if element is None or not element.isSetMath():
            return None
        with within(place):
            formula = from_mathml(element.getMath())
            return self._evaluate(formula, lambda id: self.symbols[(local or {}).get(id) or self.meaning(id)])

    def text(self, text: str, known: Mapping[str, ca.SX]) -> ca.SX:
        """A formula in the `known` names, `time` and a few constants."""

        def lookup(name: str) -> ca.SX:
            if name in known:
                return known[name]
            if name == "time":
                return self.symbols.time
            if name in _CONSTANTS:
                return ca.SX(_CONSTANTS[name])
            raise FimError(f"{name} is not defined.")

        with within(f"the formula {text!r:.200}"):
            return self._evaluate(from_text(text, self._evaluate.functions), lookup)

    def meaning(self, id: str) -> str:
        if id not in self.meanings:
            raise FimError(f"{id} is not defined in the model.")
        return self.meanings[id]

    def quantities(self) -> list[str]:
        return [*self.meanings, *(f"[{species}]" for species in self.compartments)]

    def forms(self, name: str) -> tuple[str, ...]:
        """A species' amount and concentration, given either; or else the name alone."""
        species = name.strip("[]")
        return (species, f"[{species}]") if species in self.compartments else (name,)

    def size(self, species: str) -> ca.SX:
        compartment = self.compartments[species.strip("[]")]
        return ca.SX(1) if compartment is None else self.symbols[compartment]

    def converted(self, value: ca.SX, form: str, wanted: str) -> ca.SX:
        if form == wanted:
            return value
        return value / self.size(form) if wanted.startswith("[") else value * self.size(form)

    def start(self, name: str, given: Mapping[str, ca.SX]) -> ca.SX:
        """The formula for the value at t = 0. What is `given` overrides the file."""
        for source in (given, self.assigned, self.initial, self.values):
            for form in filter(source.__contains__, self.forms(name)):
                if source is self.values and math.isnan(source[form]):
                    raise FimError(f"{name} is NaN in the file, and a model cannot hold a NaN. Give it a number.")
                return self.converted(ca.SX(source[form]), form, name)
        if name in self.sizeless:
            notify(f"The SBML compartment {name} has no size, so it is taken as 1.")
            return ca.SX(1)
        raise FimError(f"{name.strip('[]')} has no value. Give it one, or an initial assignment.")

    def add_parameter(self, name: str, value: float | None = None) -> None:
        self._declare(name, value)
        self.parameters.append(name)

    def _declare(self, id: str, value: float | None = None, meaning: str | None = None) -> None:
        if id in self.meanings:
            raise FimError(f"the id {id} is defined twice.")
        self.meanings[id] = meaning or id
        if value is not None:
            self.values[id] = value

    def _declare_parameter(self, parameter: Any, name: str) -> None:
        self.add_parameter(name, parameter.getValue() if parameter.isSetValue() else None)

    def _declare_quantities(self, model: Any) -> None:
        for compartment in model.getListOfCompartments():
            self._declare(compartment.getId(), compartment.getSize() if compartment.isSetSize() else None)
        self.sizeless = set(self.meanings) - set(self.values)
        for species in model.getListOfSpecies():
            id, home = species.getId(), model.getCompartment(species.getCompartment())
            if home is None:
                raise FimError(
                    f"the species {id} is in the compartment {species.getCompartment()}, which is not defined."
                )
            sizes = home.isSetSize(), model.getRule(home.getId()), model.getInitialAssignment(home.getId())
            is_point = home.getSpatialDimensionsAsDouble() == 0 and not any(sizes)
            self.compartments[id] = None if is_point else home.getId()
            amount = species.getInitialAmount() if species.isSetInitialAmount() else None
            self._declare(id, amount, id if is_point or species.getHasOnlySubstanceUnits() else f"[{id}]")
            if species.isSetInitialConcentration():
                self.values[f"[{id}]"] = species.getInitialConcentration()
        for parameter in model.getListOfParameters():
            self._declare_parameter(parameter, parameter.getId())
        for reaction in model.getListOfReactions():
            self._declare(reaction.getId())
            for parameter in _own_parameters(reaction):
                self._declare_parameter(parameter, f"{reaction.getId()}.{parameter.getId()}")
            for _, reference in _references(reaction):
                if reference.isSetId() and not reference.isSetStoichiometryMath():
                    stoichiometry = reference.getStoichiometry()
                    self._declare(reference.getId(), None if math.isnan(stoichiometry) else stoichiometry)

    def _read_rules(self, model: Any) -> None:
        for assignment in model.getListOfInitialAssignments():
            self._read_rule(assignment, assignment.getSymbol(), "initial assignment", self.initial, self.initial)
        for rule in model.getListOfRules():
            table = self.rates if rule.isRate() else self.assigned
            self._read_rule(rule, rule.getVariable(), "rule", table, self.rates, self.assigned)

    def _read_rule(self, rule: Any, id: str, kind: str, table: dict[str, ca.SX], *rivals: dict[str, ca.SX]) -> None:
        with within(place := f"the {kind} for {id}"):
            name = self.meaning(id)
        if (expression := self.mathml(rule, place)) is not None:
            if any(name in rival for rival in rivals):
                raise FimError(f"{id} has more than one {kind}.")
            table[name] = expression

    def _read_reactions(self, model: Any) -> None:
        ruled = {*self.rates, *self.assigned}
        for reaction in model.getListOfReactions():
            id, place = reaction.getId(), f"the reaction {reaction.getId()}"
            local = {parameter.getId(): f"{id}.{parameter.getId()}" for parameter in _own_parameters(reaction)}
            if (rate := self.mathml(reaction.getKineticLaw(), place, local)) is None:
                notify(f"The SBML reaction {id} has no kinetic law, so its rate is taken as zero.")
            self.assigned[id] = ca.SX(0) if rate is None else rate
            for sign, reference in _references(reaction):
                name = reference.getSpecies()
                if name not in self.compartments:
                    raise FimError(f"{place}: the species {name} is not defined.")
                species = model.getSpecies(name)
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                if self.meanings[name] in ruled:
                    raise FimError(f"{name} is set both by a rule and by {place}. Make it a boundary species.")
                factor = species.getConversionFactor() or model.getConversionFactor()
                change = sign * self._stoichiometry(reference, place) * self.symbols[id]
                change *= self.symbols[self.meaning(factor)] if factor else 1
                self.rates[name] = self.rates.get(name, 0) + change

    def _stoichiometry(self, reference: Any, place: str) -> ca.SX:
        if (formula := self.mathml(reference.getStoichiometryMath(), place)) is not None:
            return formula
        if reference.getId() in self.meanings:
            return self.symbols[reference.getId()]
        if math.isnan(reference.getStoichiometry()):
            raise FimError(f"{place}: {reference.getSpecies()} has no stoichiometry. Give it one.")
        return ca.SX(reference.getStoichiometry())


def _functions(model: Any) -> dict[str, Any]:
    return {
        function.getId(): (
            [function.getArgument(index).getName() for index in range(function.getNumArguments())],
            from_mathml(function.getBody()),
        )
        for function in model.getListOfFunctionDefinitions()
        if function.getBody() is not None
    }


def _own_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(index) for index in range(law.getNumParameters())]


def _references(reaction: Any) -> list[tuple[int, Any]]:
    return [*((-1, r) for r in reaction.getListOfReactants()), *((1, r) for r in reaction.getListOfProducts())]
