"""When a descent is done.

The measure of optimality is what the model still predicts that a step can gain, within the linearised limits, plus
the barrier's gap, which bounds the error in complementarity. It is taken relative to `Scales.unit`, the part of the
cost that the plan can change, so neither a constant in the cost nor an optimum of zero affects it.
"""

from collections import deque

import numpy as np

from casadi_fim.control.descent.history import Stop
from casadi_fim.control.direction.compass import Compass
from casadi_fim.numerics.arrays import Array

DEFAULT_TOLERANCE = 1e-6
EASING = 1e-3  # By default, this share of what a finer mesh would gain is not worth more steps on the present one.
# In tolerances: what a smoothed maximum, or a less damped step, may leave to gain; and what noise may, in a stall.
SLACK, _STALL_SLACK = 30.0, 300.0
INFEASIBLE = 1e-4  # A violation that no step is predicted to lower by this fraction is a local minimum.
_FREE_COEFFICIENTS = 100
_PATIENCE = 10


def least_mesh_gain(tolerance: float, coefficients: int, natural: int, compass: Compass) -> float:
    """Under bounds alone ever faster switching may gain for ever, at ever more work.

    So a finer mesh has to pay more, once it has far more `coefficients` than the `natural` number that follows the
    motion. A learnt model needs many steps on each mesh, and each costs more with the width of a stage.
    """
    excess = coefficients / max(_FREE_COEFFICIENTS, 2 * natural)
    return 10 * tolerance * max(1.0, excess * (0.25 if compass.rule.knows else compass.local.slots.width / 5)) ** 2.5


class Approach:
    """Where only an endless input would meet a limit, steps gain for ever, but ever less."""

    def __init__(self) -> None:
        self._excesses = deque[Array](maxlen=_PATIENCE)

    def has_ended(self, compass: Compass) -> bool:
        """Whether no broken limit has come a hundredth closer in the last steps, in which only the limits counted."""
        if not compass.prices.is_desperate or compass.standing.is_met:
            self._excesses.clear()
            return False
        self._excesses.append(excess := compass.standing.excess)
        is_closer = (compass.standing.breaches > 1) & (excess < 0.99 * self._excesses[0])
        return len(self._excesses) == _PATIENCE and not is_closer.any()


def converged(measure: float, finer_gain: float) -> Stop:
    message = f"Converged: a step is predicted to gain {max(measure, 1e-16):.0e} of the cost, and the limits are met."
    if finer_gain > 1e-4:
        share = np.format_float_positional(100 * finer_gain, 1, fractional=False, trim="-")
        message += f" Finer switching would keep paying: about {share}% for twice the detail."
    return Stop(True, message)


def stalled(measure: float, tolerance: float, finer_gain: float) -> Stop:
    if measure <= _STALL_SLACK * tolerance:
        return converged(measure, finer_gain)
    return Stop(
        False,
        f"Stalled: no step lowers the cost, though one is predicted to gain {measure:.0e} of it. Smooth any abs(), "
        "sign() or if_else() in the model and the costs; if the motion is chaotic, limit the input or shorten the "
        "experiment.",
    )


UNBOUNDED = Stop(False, "The cost falls without end. Give input_bounds, a running_cost, or a range for each Free.")
STUCK = Stop(False, "No step brings the constraints closer.", is_stuck=True)
