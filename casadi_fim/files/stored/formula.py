"""Numbers and formulas in a saved file. A formula is a list of plain steps, so loading it runs no code."""

from typing import Any

import casadi as ca

from casadi_fim.dynamics.experiment.formula import Formula, Given, labels_in
from casadi_fim.errors import FimError
from casadi_fim.files.stored.curves import read_labels, write_labels
from casadi_fim.files.stored.field import Field
from casadi_fim.numerics.values.labels import named

# These names are part of the format; CasADi's numbers for them may change.
_UNARY = """neg exp log sqrt sq twice inv sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh
    floor ceil fabs sign not erf erfinv log1p expm1"""
_BINARY = "add sub mul div pow constpow fmod remainder copysign fmin fmax atan2 hypot lt le eq ne and or if_else_zero"
_OPERANDS = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in _OPERANDS}
_NAMES = {code: name for name, code in _CODES.items()}


def write_values(values: Given) -> Any:
    plain = _write_formula(values) if isinstance(values, Formula) else values
    return {"labels": write_labels(labels), "values": plain} if (labels := labels_in(values)) else plain


def read_values(field: Field) -> Given:
    inner = field["values"] if "labels" in field else field
    values = _read_formula(inner) if isinstance(inner.value, dict) else inner.array(None)
    if inner is field:
        return values
    labels = read_labels(field["labels"], len(values))
    return Formula(values.function, values.names, labels) if isinstance(values, Formula) else named(values, labels)


def _write_formula(formula: Formula) -> dict[str, Any]:
    function = formula.function
    steps: list[list[Any]] = []
    results = [0] * len(formula)
    step_in_register: dict[int, int] = {}
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            results[writes[1]] = step_in_register[reads[0]]
            continue
        if code == ca.OP_INPUT:
            steps.append(["parameter", reads[1]])
        elif code == ca.OP_CONST:
            steps.append(["constant", function.instruction_constant(index)])
        elif code in _NAMES:
            steps.append([_NAMES[code], *(step_in_register[register] for register in reads)])
        else:
            raise FimError(
                "An initial state or a dose calls a CasADi function, such as an interpolant or a linear solve, which "
                "has no plain form to save. Write it with arithmetic and elementary functions."
            )
        step_in_register[writes[0]] = len(steps) - 1
    return {"parameters": formula.names, "steps": steps, "results": results}


def _read_formula(field: Field) -> Formula:
    names = field["parameters"].texts()
    parameters = ca.SX.sym("p", len(names))
    values: list[ca.SX] = []
    for step in field["steps"].entries():
        values.append(_read_step(step, parameters, values))
    state = ca.vertcat(ca.SX(0, 1), *(values[result.count(len(values))] for result in field["results"].entries()))
    return Formula(ca.Function("f", [parameters], [ca.densify(state)]), names)


def _read_step(step: Field, parameters: ca.SX, earlier: list[ca.SX]) -> ca.SX:
    if not step.entries():
        raise step.must_be("an operation and its operands")
    name = step.entries()[0].choice(["parameter", "constant", *_OPERANDS])
    _, *operands = step.entries(1 + _OPERANDS.get(name, 1))
    if name == "parameter":
        return parameters[operands[0].count(parameters.numel())]
    if name == "constant":
        return ca.SX(operands[0].number(infinite=True))
    apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
    return apply(_CODES[name], *(earlier[operand.count(len(earlier))] for operand in operands))
