"""Opening the calls in a user's function, so that the switches inside them can be seen."""

import casadi as ca

from casadi_fim.numerics import graph


def inlined(function: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    """Its results in SX. What has no such form stays a call, which SX can still differentiate and compile."""
    try:
        copy = _with_solves_as_calls(function)
        if copy.class_name() == "SXFunction":  # Only this way of copying forgets `never_inline`.
            copy = copy.slice("f", list(range(copy.n_in())), list(range(copy.n_out())), {"never_inline": False})
        results = copy.expand().call(arguments, True, False)
    except RuntimeError:
        return function.call(arguments, False, True)
    return [opened(result) for result in results]


def opened(expression: ca.SX) -> ca.SX:
    """With the calls inlined that hold a switch or a kink."""
    if not hides(ca.Function("f", [], [expression], {"allow_free": True}), graph.JUMPS | graph.KINKS):
        return expression

    def inline(called: ca.Function, arguments: list[ca.SX]) -> list[ca.SX] | None:
        return inlined(called, arguments) if _holds(called, graph.JUMPS | graph.KINKS) else None

    return graph.rewritten(expression, lambda *_: None, inline)


def hides(function: ca.Function, operations: frozenset[int] = graph.JUMPS) -> list[str]:
    """The names of the functions, called by this one, that hold any of the operations."""
    return [called.name() for called in function.find_functions(0) if _holds(called, operations)]


def _holds(function: ca.Function, operations: frozenset[int]) -> bool:
    graphs = [f for f in (function, *function.find_functions()) if f.class_name() in ("SXFunction", "MXFunction")]
    return any(graph.operations(f) & operations for f in graphs)


def _with_solves_as_calls(function: ca.Function) -> ca.Function:
    """A linear solve has no SX form, and would keep everything around it from having one."""
    while function.class_name() == "MXFunction":
        steps = [(function.instruction_id(k), k) for k in range(function.n_instructions())]
        if not (solves := [function.instruction_MX(k) for operation, k in steps if operation == ca.OP_SOLVE]):
            break
        right, matrix = solves[0].dep(0), solves[0].dep(1)
        b, a = ca.MX.sym("b", right.sparsity()), ca.MX.sym("a", matrix.sparsity())
        solve = ca.Function(
            "solve", [b, a], [ca.solve(a.T if solves[0].info()["tr"] else a, b)], {"never_inline": True}
        )
        outputs = [function.instruction_MX(k).dep(0) for operation, k in steps if operation == ca.OP_OUTPUT]
        replaced = ca.graph_substitute(outputs, solves[:1], [solve(right, matrix)])
        function = ca.Function("f", function.mx_in(), _as_results(function, replaced))
    return function


def _as_results(function: ca.Function, parts: list[ca.MX]) -> list[ca.MX]:
    """An MX function writes each result in one or more parts, in order."""
    nonzeros = ca.vertcat(*(ca.vec(part.nz[:]) for part in parts))
    ends = [sum(map(function.nnz_out, range(index))) for index in range(function.n_out() + 1)]
    return [ca.MX(function.sparsity_out(i), part) for i, part in enumerate(ca.vertsplit(nonzeros, ends))]
