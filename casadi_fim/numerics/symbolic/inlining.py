"""Opening the calls in a user's function, so that the switches inside them can be seen."""

import casadi as ca

from casadi_fim.numerics.symbolic import graph

_GRAPHS = ("SXFunction", "MXFunction")


def inlined(function: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    """Its results in SX. What has no such form stays a call, which SX can still differentiate and compile.

    That is the whole function, if it holds neither a switch nor its first argument, which is a model's time.
    """
    try:
        copy = _inlinable(function)
        if _holds(copy, graph.JUMPS | graph.KINKS) or copy.jac_sparsity(0, 0).nnz():
            copy = _with_solves_as_calls(copy)
        results = copy.expand().call(arguments, True, False)
    except RuntimeError:
        return function.call(arguments, False, True)
    return [opened(result) for result in results]


def opened(expression: ca.SX) -> ca.SX:
    """With the calls inlined that hold a switch or a kink."""
    if not hides(ca.Function("f", [], [expression], {"allow_free": True}), graph.JUMPS | graph.KINKS):
        return expression

    def inline(called: ca.Function, arguments: list[ca.SX]) -> list[ca.SX] | None:
        is_worth_it = called.class_name() in _GRAPHS and _holds(called, graph.JUMPS | graph.KINKS)
        return inlined(called, arguments) if is_worth_it else None

    return graph.rewritten(expression, lambda *_: None, inline)


def hides(function: ca.Function, operations: frozenset[int] = graph.JUMPS) -> list[str]:
    """The names of the functions, called by this one, that hold any of the operations."""
    return [called.name() for called in function.find_functions(0) if _holds(called, operations)]


def is_transparent(function: ca.Function) -> bool:
    """Whether it calls only graphs and tables, with no assertion. Anything else may fail at a made-up point."""
    called = function.find_functions()
    graphs = [f for f in called if f.class_name() in _GRAPHS]
    return all(f.class_name() in _GRAPHS or "Interpolant" in f.class_name() for f in called) and not any(
        ca.OP_ASSERTION in graph.operations(f) for f in graphs
    )


def _holds(function: ca.Function, operations: frozenset[int]) -> bool:
    """Beyond one for each assertion, whose condition decides nothing."""
    graphs = [f for f in (function, *function.find_functions()) if f.class_name() in _GRAPHS]
    found = [f.instruction_id(k) for f in graphs for k in range(f.n_instructions())]
    return sum(operation in operations for operation in found) > found.count(ca.OP_ASSERTION)


def _inlinable(function: ca.Function) -> ca.Function:
    """Only this way of copying forgets `never_inline`."""
    return function.slice("f", list(range(function.n_in())), list(range(function.n_out())), {"never_inline": False})


def _with_solves_as_calls(function: ca.Function) -> ca.Function:
    """A linear solve has no SX form, unless it is triangular, and would keep everything around it from having one."""
    while function.class_name() == "MXFunction":
        steps = [(function.instruction_id(k), k) for k in range(function.n_instructions())]
        solves = (function.instruction_MX(k) for operation, k in steps if operation == ca.OP_SOLVE)
        if (found := next(((node, call) for node in solves if (call := _as_call(node)) is not None), None)) is None:
            break
        outputs = [function.instruction_MX(k).dep(0) for operation, k in steps if operation == ca.OP_OUTPUT]
        replaced = ca.graph_substitute(outputs, [found[0]], [found[1]])
        function = ca.Function("f", function.mx_in(), _as_results(function, replaced))
    return function


def _as_call(node: ca.MX) -> ca.MX | None:
    given = [node.dep(0), node.dep(1)]
    symbols = [ca.MX.sym("given", part.sparsity()) for part in given]
    solve = ca.Function("solve", symbols, [ca.graph_substitute(node, given, symbols)], {"never_inline": True})
    try:
        _inlinable(solve).expand()
    except RuntimeError:
        return solve(*given)
    return None


def _as_results(function: ca.Function, parts: list[ca.MX]) -> list[ca.MX]:
    """An MX function writes each result in one or more parts, in order."""
    nonzeros = ca.vertcat(*(ca.vec(part.nz[:]) for part in parts))
    ends = [sum(map(function.nnz_out, range(index))) for index in range(function.n_out() + 1)]
    return [ca.MX(function.sparsity_out(i), part) for i, part in enumerate(ca.vertsplit(nonzeros, ends))]
