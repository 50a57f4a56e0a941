"""How a solve ended."""

import enum
from typing import NamedTuple


class Status(enum.Enum):
    """Why `optimize` or `design` stopped. The result's `message` says more, and what to try."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max iterations"
    STOPPED = "stopped"  # By the callback.
    STALLED = "stalled"  # No step gains what is predicted.
    INFEASIBLE = "infeasible"  # A constraint is not quite met, and no step brings it closer.
    UNBOUNDED = "unbounded"
    INTEGRATION_FAILED = "integration failed"
    UNKNOWN = "unknown"  # Of a result that had not converged when an earlier release saved it.


class Stop(NamedTuple):
    status: Status
    message: str

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def is_final(self) -> bool:
        """False if the descent was cut short from outside."""
        return self.status not in (Status.MAX_ITERATIONS, Status.STOPPED)
