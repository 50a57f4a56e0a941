"""Failures inside the functions that a model calls, such as a user's callback or an assertion."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterator

from casadi_fim.errors import IntegrationError

# CVODES's flags for an exception in the rate. NaN, which a shorter step may mend, has others.
_RAISED = ("CV_RHSFUNC_FAIL", "CV_LSETUP_FAIL")


@contextlib.contextmanager
def explained_calls() -> Iterator[None]:
    """Around the evaluation of a CasADi function that calls others. CasADi gives one RuntimeError for all failures."""
    earlier = _last_raised()
    try:
        yield
    except RuntimeError as error:
        if "CV_" in (text := str(error)) and not raised_in_rate(text):
            raise
        raised = None if _last_raised() is earlier else _last_raised()
        if isinstance(raised, KeyboardInterrupt) or "KeyboardInterrupt" in text:
            raise KeyboardInterrupt from None
        found = re.findall(r"Assertion error:.*", text) or re.findall(r"\.c[px]{2}:\d+: (?!CVode)(.+)", text)
        reason = f"{type(raised).__name__}: {raised}" if raised else ["CasADi has printed why", *found][-1]
        raise IntegrationError(f"A function that the model calls failed: {reason.strip(' .'):.300}.") from raised


def _last_raised() -> BaseException | None:
    """CasADi prints what a Python callback raises, and Python keeps the last exception that was printed."""
    return getattr(sys, "last_value", None)


def fails_again(evaluate: Callable[[], object]) -> bool:
    """Inside CVODES, CasADi reports a failed call and Ctrl-C alike. Only the first comes again."""
    try:
        evaluate()
    except RuntimeError:
        return True
    return False


def raised_in_rate(message: str) -> bool:
    return any(flag in message for flag in _RAISED)
