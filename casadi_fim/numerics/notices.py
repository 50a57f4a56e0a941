"""The notice that a user gets once, however many solves and workers have cause for it."""

import functools
import warnings

from casadi_fim.errors import FimWarning


class InterpretedWarning(FimWarning):
    """The model could not be compiled."""


@functools.cache
def notify_once(message: str) -> None:
    warnings.warn(message, InterpretedWarning, stacklevel=4)
