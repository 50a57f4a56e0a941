"""A clear error for Python's `low <= v <= high` on CasADi symbols.

Python asks for the truth of `low <= v` before any of our code is called, and CasADi fails there. So that failure is
reworded in CasADi's own classes. What succeeded before still does, and the error is still a RuntimeError.
"""

import functools

import casadi as ca

from casadi_fim.errors import FimError

TWO_SIDED_ADVICE = "Write a two-sided limit as `low <= (v <= high)`, or as the two constraints `[low <= v, v <= high]`."


class ChainedComparisonError(FimError, RuntimeError):
    """Python wanted the truth of a comparison of symbols."""


def _is_ordering(expression: ca.SX | ca.MX) -> bool:
    first = expression.nz[0] if isinstance(expression, ca.SX) and expression.nnz() else expression
    return bool(expression.nnz() and (first.is_op(ca.OP_LE) or first.is_op(ca.OP_LT)))


def _reword(kind: type) -> None:
    truth = kind.__bool__  # type: ignore[attr-defined]

    @functools.wraps(truth)
    def explained(expression: ca.SX | ca.MX) -> bool:
        try:
            return truth(expression)
        except RuntimeError as error:
            if not _is_ordering(expression):
                raise
            raise ChainedComparisonError(
                f"{expression!s:.60} has no truth value, which Python needs for `low <= v <= high`, `and` and `if`. "
                f"{TWO_SIDED_ADVICE} For a choice, use casadi.if_else."
            ) from error

    kind.__bool__ = explained  # type: ignore[attr-defined]


_reword(ca.SX)
_reword(ca.MX)
