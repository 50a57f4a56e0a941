"""Failures inside the functions that a model calls, such as a user's callback or an assertion."""

import contextlib
import io
import re
import sys
from collections.abc import Iterator

from casadi_fim.errors import IntegrationError

# CVODES's flags for an exception in the rate. NaN, which a shorter step may mend, has others.
_RAISED = ("CV_RHSFUNC_FAIL", "CV_LSETUP_FAIL")


@contextlib.contextmanager
def explained_calls() -> Iterator[None]:
    """Around the evaluation of a CasADi function that calls others.

    CasADi gives the same RuntimeError for their errors as for Ctrl-C, and only what it prints tells them apart.
    """
    printed = io.StringIO()
    try:
        with contextlib.redirect_stderr(printed):
            yield
    except RuntimeError as error:
        if "CV_" in str(error) and not raised_in_rate(str(error)):
            raise
        text = printed.getvalue() + str(error)
        if "KeyboardInterrupt" in text:
            raise KeyboardInterrupt from None
        named = re.findall(r"^[\w.]*(?:Error|Exception|Warning)\b:.*|Assertion error:.*", text, re.MULTILINE)
        located = re.findall(r"\.c[px]{2}:\d+: (?!CVode)(.+)", text)
        reason = (named or located or [str(error)])[-1].strip().rstrip(".")
        raise IntegrationError(f"A function that the model calls failed: {reason:.300}.") from None
    if printed.tell():
        sys.stderr.write(printed.getvalue())


def raised_in_rate(message: str) -> bool:
    return any(flag in message for flag in _RAISED)
