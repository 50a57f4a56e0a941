"""The C of a model's quantities: CasADi's generated kernels, behind functions with plain arguments."""

import re
from collections.abc import Sequence

import casadi as ca
import numpy as np

from casadi_fim.errors import FimError
from casadi_fim.files.c_export import text
from casadi_fim.files.c_export.quantities import Quantity
from casadi_fim.numerics.compiling.embedded_text import comment_breakers

_BEYOND_LIBM = {
    r"\berfinv\(": "casadi.erfinv, which C's maths library lacks",
    r"#include <stdio\.h>": "printme or monitor, which print",
}
_COMMENT_LINE = re.compile(r"^ */\*.*\*/\n", re.MULTILINE)


def declarations(quantities: Sequence[Quantity], name: str) -> str:
    return "\n".join(f"/* {q.meaning}. out is {q.shape}. */\n{_signature(q, name)};\n" for q in quantities)


def definitions(quantities: Sequence[Quantity], name: str) -> str:
    kernels = [_kernel(quantity, name) for quantity in quantities]
    wrappers = [_wrapper(quantity, kernel, name) for quantity, kernel in zip(quantities, kernels, strict=True)]
    return text.fill("equations.c", name, kernels=_generate(kernels, name), wrappers="\n".join(wrappers))


def _signature(quantity: Quantity, name: str) -> str:
    arguments = ["double t" if argument == "t" else f"const double *{argument}" for argument in quantity.arguments]
    return f"int {name}_{quantity.name}({', '.join(arguments)}, double *out)"


def _kernel(quantity: Quantity, name: str) -> ca.Function:
    """Gives the nonzeros only, row by row, so that the code of a large sparse matrix stays small."""
    by_rows = ca.sparsify(quantity.value.T)
    return ca.Function(f"{name}_kernel_{quantity.name}", list(quantity.arguments.values()), [by_rows], {"cse": True})


def _wrapper(quantity: Quantity, kernel: ca.Function, name: str) -> str:
    places = np.array(kernel.sparsity_out(0).find(), dtype=int)
    return text.fill(
        "wrapper.c",
        name,
        signature=_signature(quantity, name),
        kernel=kernel.name(),
        places=text.array(f"static const long {kernel.name()}_places", places),
        arguments=", ".join("&t" if argument == "t" else argument for argument in quantity.arguments),
        nonzeros=len(places),
        size=quantity.value.numel(),
        sz_arg=kernel.sz_arg(),
        sz_res=kernel.sz_res(),
        sz_iw=max(kernel.sz_iw(), 1),
        sz_w=max(kernel.sz_w(), 1) if kernel.find_functions() else 1,  # Without calls, the work is in local variables.
    )


def _generate(kernels: Sequence[ca.Function], name: str) -> str:
    generator = ca.CodeGenerator("kernels", {"prefix": name, "verbose": False, "with_export": False})
    for kernel in kernels:
        for called in kernel.find_functions():
            if called.class_name() in ("External", "CallbackInternal"):
                raise _not_exportable(f"the function {called.name()}, whose equations CasADi does not have")
        if any("\n" in text or "\r" in text for text in comment_breakers(kernel)):
            raise _not_exportable("a name or a message that holds both */ and a line break")
        try:
            generator.add(kernel)
        except RuntimeError as error:
            called = ", ".join(sorted({function.name() for function in kernel.find_functions()}))
            raise _not_exportable(f"a function that CasADi cannot turn into C (it calls {called})") from error
    # CasADi copies a called function's argument names and assertion messages into comments, unescaped.
    code = _COMMENT_LINE.sub("", generator.dump())
    for pattern, what in _BEYOND_LIBM.items():
        if re.search(pattern, code):
            raise _not_exportable(what)
    return code.strip()


def _not_exportable(what: str) -> FimError:
    return FimError(f"The model cannot be exported as C: it uses {what}. Write that part with other operations.")
