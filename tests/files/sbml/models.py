"""Small SBML files, written from formulas."""

import libsbml
import numpy as np

import casadi_fim as cf


def write_sbml(
    path,
    *,
    level=(3, 2),
    compartments=None,
    species=None,
    parameters=None,
    reactions=None,
    rates=None,
    rules=None,
    initial=None,
    functions=None,
    events=(),
    edit=None,
):
    """`species` are concentrations in "cell". A reaction is (reactants, products, law, own parameters). An event is
    (trigger, assignments, options). `edit` may change libSBML's model last."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    for id, text in (functions or {}).items():
        _made(model.createFunctionDefinition(), Id=id, Math=text)
    for id, size in (compartments or {"cell": 1}).items():
        _made(model.createCompartment(), Id=id, Size=size, Constant=False)
    for id, value in (species or {}).items():
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        _made(model.createSpecies(), Id=id, Compartment="cell", InitialConcentration=value, **flags)
    for id, value in (parameters or {}).items():
        _made(model.createParameter(), Id=id, Value=value, Constant=False)
    for id, text in (initial or {}).items():
        _made(model.createInitialAssignment(), Symbol=id, Math=text)
    for create, table in ((model.createRateRule, rates), (model.createAssignmentRule, rules)):
        for id, text in (table or {}).items():
            _made(create(), Variable=id, Math=text)
    for id, (reactants, products, text, own) in (reactions or {}).items():
        reaction = _made(model.createReaction(), Id=id, Reversible=False, Fast=False)
        for create, names in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for name in names:
                _made(create(), Species=name, Stoichiometry=1, Constant=True)
        law = _made(reaction.createKineticLaw(), Math=text)
        for name, value in own.items():
            _made(law.createLocalParameter() if level[0] == 3 else law.createParameter(), Id=name, Value=value)
    for index, (trigger, assignments, options) in enumerate(events):
        event = _made(model.createEvent(), Id=f"e{index}", UseValuesFromTriggerTime=options.get("early", True))
        flags = {"InitialValue": options.get("was_true", True), "Persistent": options.get("persistent", True)}
        _made(event.createTrigger(), Math=trigger, **flags)
        for key, create in (("delay", event.createDelay), ("priority", event.createPriority)):
            if key in options:
                _made(create(), Math=options[key])
        for name, text in assignments.items():
            _made(event.createEventAssignment(), Variable=name, Math=text)
    if edit:
        edit(model)
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def _made(element, **attributes):
    for name, value in attributes.items():
        if value is not None:
            getattr(element, f"set{name}")(libsbml.parseL3Formula(str(value)) if name == "Math" else value)
    return element


DECAY = {"species": {"S": 3.0}, "parameters": {"k": 0.5}, "reactions": {"loss": (["S"], [], "cell * k * S", {})}}


def motion(read, times, parameters=None, **experiment):
    """The outputs, from nothing but the model, the parameters and the initial state."""
    run = cf.Experiment(initial_state=read.initial_state, duration=max(times), **experiment)
    values = read.parameters if parameters is None else parameters
    return np.squeeze(cf.simulate(read.model, values, run).output(times))
