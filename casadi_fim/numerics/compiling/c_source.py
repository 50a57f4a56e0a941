"""CasADi functions as C source."""

import contextlib
import io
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
        with contextlib.redirect_stderr(io.StringIO()) as printed:
            for function in functions:
                generator.add(function)
        if "cannot be code generated" in printed.getvalue():  # CasADi only warns, and writes C that will not compile.
            raise RuntimeError
        return generator.dump()


@contextlib.contextmanager
def only_plain_calls() -> Iterator[None]:
    try:
        yield
    except RuntimeError:
        raise CompilationError("the model calls a function that CasADi cannot turn into C") from None
