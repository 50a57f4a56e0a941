"""CasADi functions as C source."""

import contextlib
from collections.abc import Iterator, Sequence

import casadi as ca

from casadi_fim.numerics.compiling.compiler import CompilationError
from casadi_fim.numerics.compiling.embedded_text import comment_breakers

# Past this many operations, optimising takes the compiler longer than it saves in a solve.
_MOST_OPTIMISED_OPERATIONS = 7000


def optimisation_for(function: ca.Function) -> str:
    return "-O1" if function.n_instructions() <= _MOST_OPTIMISED_OPERATIONS else "-O0"


def c_source(functions: Sequence[ca.Function]) -> str:
    with only_plain_calls():
        if texts := [text for function in functions for text in comment_breakers(function)]:
            raise CompilationError(f"the text {texts[0]!r:.60} in the model cannot go into C")
        generator = ca.CodeGenerator("kernel.c", {"verbose": False})
        for function in functions:
            generator.add(function)
        if "#error Code generation" in (source := generator.dump()):  # CasADi only warns of such a function.
            raise RuntimeError
        return source


@contextlib.contextmanager
def only_plain_calls() -> Iterator[None]:
    try:
        yield
    except RuntimeError:
        raise CompilationError("the model calls a function that CasADi cannot turn into C") from None
