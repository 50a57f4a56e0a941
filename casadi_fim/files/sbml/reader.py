"""`read_sbml`: the front door."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from casadi_fim.dynamics.model import Model
from casadi_fim.errors import FimError
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.sbml.document import within
from casadi_fim.files.sbml.events import Event
from casadi_fim.files.sbml.network import Network
from casadi_fim.files.sbml.quantities import Quantities
from casadi_fim.files.sbml.system import (
    InitialState,
    System,
    changing_quantities,
    fixed_timing,
    read_network,
    start_symbol_name,
)
from casadi_fim.numerics.values.arrays import read_only
from casadi_fim.numerics.values.labels import NamedArray, named

Names = str | Iterable[str]


@dataclass(frozen=True, eq=False)
class SbmlModel:
    """A model, the file's values for its parameters, and the file's start for an `Experiment`."""

    model: Model
    parameters: NamedArray
    initial_state: InitialState


def read_sbml(
    path: FilePath,
    *,
    unknowns: Names | None = None,
    inputs: Names = (),
    outputs: Names | Mapping[str, str] | None = None,
) -> SbmlModel:
    """Read an SBML file of level 2 or 3. Events at fixed times become jumps within the model.

    For a species, "S" is its amount and "[S]" its concentration. A reaction's own parameter is "reaction.k".

    unknowns: the ids that become the model's parameters; the others keep the file's values. For a quantity that
        changes, its starting value is meant. By default: the constant parameters that the model or the outputs use.
    inputs: the ids that the experiment's input sets, in place of whatever the file says of them.
    outputs: ids or formulas, or a dict of them by name. By default: the species, and whatever has a rate rule.
    """
    source = as_path(path)
    network, events = read_network(source)
    with within(source):
        driven = {name: ca.SX.sym(network.forms(name)[0]) for name in _quantities(inputs, "inputs", network)}
        if unknowns is None:
            names = _free_constants(network, events, {*changing_quantities(network, events), *driven})
        else:
            names = _quantities(unknowns, "unknowns", network)
            _check_unknowns(names, network, driven)
        symbols = {name: ca.SX.sym(start_symbol_name(name, network, events)) for name in names}
        system = System(network, events, symbols, driven)
        known = {name: network.symbols[name] for name in network.quantities()}
        measured = {name: system.expression(network.text(text, known)) for name, text in _outputs(outputs, network)}
        if undefined := [name for name, y in measured.items() if y.is_constant() and not y.is_regular()]:
            raise FimError(f"the output {undefined[0]} is NaN or infinite at all times. Leave it out.")
        if unknowns is None:
            used = _symbols_in([*system.rates, *measured.values(), *system.initial_state.values()])
            names = [name for name in names if symbols[name].element_hash() in used]
        model = Model(
            time=system.time,
            states=system.states,
            inputs=list(driven.values()),
            parameters=[symbols[name] for name in names],
            dynamics=system.rates,
            outputs=measured,
        )
        as_filed = Quantities(network, {}).start
        values = np.array([float(as_filed.value(name)) for name in names])
    return SbmlModel(model, named(read_only(values), model.parameter_names), system.initial_state)


def _texts(given: Names, argument: str) -> list[str]:
    texts: list[Any] = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise FimError(f'{argument} must be a list of text, such as ["k1", "[S]"], but is {given!r:.100}.')
    if repeated := [text for text in texts if texts.count(text) > 1]:
        raise FimError(f"{argument} holds {repeated[0]} twice.")
    return [str(text) for text in texts]


def _quantities(given: Names, argument: str, network: Network) -> list[str]:
    names, known = _texts(given, argument), network.quantities()
    for name in names:
        if name not in known:
            alike = [other for other in known if other.endswith(f".{name}")] or difflib.get_close_matches(name, known)
            hint = f"Did you mean {' or '.join(alike)}?" if alike else f"It has {', '.join(known):.300}."
            raise FimError(f"{argument} holds {name}, which the model does not define. {hint}")
        if sum(form in names for form in network.forms(name)) > 1:
            raise FimError(f"{argument} holds both the amount and the concentration of {name.strip('[]')}. Keep one.")
    return names


def _check_unknowns(names: list[str], network: Network, driven: Mapping[str, ca.SX]) -> None:
    for name in names:
        if any(form in driven for form in network.forms(name)):
            raise FimError(f"{name} is in both unknowns and inputs. Keep it in one.")
        if any(form in network.assigned for form in network.forms(name)):
            raise FimError(f"{name} cannot be unknown, because a rule or a kinetic law computes it from others.")


def _free_constants(network: Network, events: list[Event], changing: set[str]) -> list[str]:
    """The parameters that have a number of their own, keep it, and do not decide when an event happens."""
    bound = {*changing, *network.assigned, *network.initial}
    names = [n for n in network.parameters if n not in bound and math.isfinite(network.values.get(n, math.nan))]
    symbols = {name: ca.SX.sym(name) for name in names}
    quantities = Quantities(network, symbols)
    timing = _symbols_in([fixed_timing(event, events, quantities) for event in events])
    return [name for name in names if symbols[name].element_hash() not in timing]


def _symbols_in(expressions: list[float | ca.SX]) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(ca.vertcat(ca.SX(0, 1), *expressions))}


def _outputs(given: Names | Mapping[str, str] | None, network: Network) -> list[tuple[str, str]]:
    """Each output's name and formula."""
    if isinstance(given, Mapping):
        return [(name, _texts([text], "outputs")[0]) for name, text in given.items()]
    if given is None:
        everything = network.meanings.items()
        given = [name for id, name in everything if id in network.compartments or name in network.rates]
        given = given or [name for _, name in everything if name in network.assigned] or network.parameters
    return [(text, text) for text in _texts(given, "outputs")]
