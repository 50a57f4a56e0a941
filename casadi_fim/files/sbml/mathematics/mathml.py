"""Formulas from libSBML's trees."""

import functools
import math
from typing import Any

from casadi_fim.files.sbml.document import libsbml
from casadi_fim.files.sbml.mathematics.formula import Formula, Step, postfix


def from_mathml(tree: Any) -> Formula:
    return postfix(tree, _describe)


@functools.cache
def _fixed_steps() -> dict[int, Step]:
    """The nodes whose own name is the writer's free choice, or whose value libSBML rounds."""
    library = libsbml()
    return {
        library.AST_NAME_TIME: Step("time"),
        library.AST_FUNCTION_DELAY: Step("operator", "delay"),
        library.AST_FUNCTION_RATE_OF: Step("operator", "rateOf"),
        library.AST_POWER: Step("operator", "power"),
        library.AST_CONSTANT_PI: Step("number", number=math.pi),
        library.AST_CONSTANT_E: Step("number", number=math.e),
    }


def _describe(node: Any) -> tuple[Step, list[Any]]:
    library, kind = libsbml(), node.getType()
    children = [node.getChild(index) for index in range(node.getNumChildren())]
    if kind in _fixed_steps():
        return _fixed_steps()[kind], children
    if kind == library.AST_NAME:
        return Step("name", node.getName()), []
    if kind == library.AST_FUNCTION:
        return Step("call", node.getName()), children
    if kind == library.AST_REAL_E and "e" not in (mantissa := repr(node.getMantissa())):
        return Step("number", number=float(f"{mantissa}e{node.getExponent()}")), []  # Their product would be rounded.
    if node.isNumber() or node.isConstant():
        return Step("number", number=node.getValue()), []
    return Step("operator", node.getName() or node.getOperatorName() or "without a name"), children
