"""Formulas from text, such as `scale * [S]^2 / (1 + exp(-k * time))`.

Python's parser supplies the grammar. It sees neither the names nor the numbers, and its tree is never run.
"""

import ast
import re
from collections.abc import Container

from casadi_fim.errors import FimError
from casadi_fim.files.sbml.mathematics.formula import Formula, Step, postfix

_NAME = r"[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)?"
_TOKEN = re.compile(
    rf"\s*(?:(?P<word>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|{_NAME}|\[\s*{_NAME}\s*\])"
    r"|(?P<sign>\*\*|&&|\|\||[<>=!]=|[-+*/^<>!(),])|(?P<other>\S))",
    re.ASCII,
)
_PYTHON_SIGNS = {"^": "**", "&&": "and", "||": "or", "!": "not"}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "plus", ast.UAdd: "plus", ast.Sub: "minus", ast.USub: "minus", ast.Mult: "times", ast.Div: "divide"},
    **{ast.Pow: "power", ast.And: "and", ast.Or: "or", ast.Not: "not", ast.Eq: "eq", ast.NotEq: "neq"},
    **{ast.Lt: "lt", ast.LtE: "leq", ast.Gt: "gt", ast.GtE: "geq"},
}
_SYNONYMS = {"pow": "power", "ceil": "ceiling", "Abs": "abs", "Max": "max", "Min": "min"}


def from_text(text: str, functions: Container[str]) -> Formula:
    """`functions` are the names of those that the model defines."""
    words, tokens = {}, list[str]()
    for token in _TOKEN.finditer(" ".join(text.split())):
        if token["other"]:
            raise FimError(f"{token['other']!r} has no meaning in a formula.")
        if token["word"]:
            words[f"w{len(tokens)}"] = token["word"].replace(" ", "")
        tokens.append(f"w{len(tokens)}" if token["word"] else _PYTHON_SIGNS.get(token["sign"], token["sign"]))
    try:
        tree = ast.parse(" ".join(tokens), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise FimError("this is no formula. Check its operators and brackets, and do not nest it so deep.") from None
    return postfix(tree, lambda node: _describe(node, words, functions))


def _describe(node: ast.expr, words: dict[str, str], functions: Container[str]) -> tuple[Step, list[ast.expr]]:
    match node:
        case ast.Name(key):
            word = words[key]
            return Step("number", number=float(word)) if word[0] in "0123456789." else Step("name", word), []
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
            return Step("operator", _OPERATORS[type(sign)]), [left, right]
        case ast.Compare(left, [sign, *signs], [middle, *rest]):
            return Step("operator", "and"), [ast.Compare(left, [sign], [middle]), ast.Compare(middle, signs, rest)]
        case ast.UnaryOp(unary, operand):
            return Step("operator", _OPERATORS[type(unary)]), [operand]
        case ast.BoolOp(logical, operands):
            return Step("operator", _OPERATORS[type(logical)]), operands
        case ast.Call(ast.Name(key), arguments, []):
            name = words[key]
            if name in functions:
                return Step("call", name), arguments
            if name == "log":  # Natural, or log(x, base), as in PEtab. MathML has the base first.
                return Step("operator", "ln" if len(arguments) == 1 else "log"), arguments[::-1]
            if name == "log2":
                words["two"] = "2"
                return Step("operator", "log"), [ast.Name("two"), *arguments]
            name = re.sub(r"^a(?=(sin|cos|tan|sec|csc|cot)h?$)", "arc", name)
            return Step("operator", _SYNONYMS.get(name, name)), arguments
    raise FimError("this is no formula. Check its operators, commas and brackets.")
