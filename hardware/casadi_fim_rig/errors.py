"""The rig's errors and notices."""

import warnings
from collections.abc import Iterable

from casadi_fim import FimError, FimWarning


class RigError(FimError):
    """Bad input for the rig, or a device or disk that failed."""


def notify(notices: Iterable[str]) -> None:
    for notice in notices:
        warnings.warn(notice, FimWarning, stacklevel=3)
