"""The cart as the camera saw it, against the commands.

The radio does not acknowledge, so only this can tell whether the robot did as it was told, and how much later.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly
from scipy.optimize import least_squares

from casadi_fim.files.table import read_table
from casadi_fim_rig.robot.link import BUTTON

_SLACK, _SLACK_SHARE = 0.03, 0.1  # m, and of the whole travel
_DELAYS = np.linspace(-0.2, 0.5, 36)  # s: closer together than any swing's half period
_LARGEST_DOUBT = 0.005  # s of standard error
_OUTLIER = 0.002  # m: something in front of the robot shifts its centroid
_FEWEST_FRAMES = 10


class CartCheck(NamedTuple):
    """`delay` is how long the frames lag the commands, in s, or None where the run does not show it.

    `doubt` is its standard error.
    """

    delay: float | None
    notices: list[str]
    doubt: float = 0.0

    def describe_delay(self) -> str:
        if self.delay is None:
            return "The delay from the commands to the frames could not be measured, and is taken as 0."
        size = f"{1e3 * self.delay:.1f} ms, with a standard error of {1e3 * self.doubt:.1f} ms"
        return f"The delay from the commands to the frames measured {size}, and was taken off the frames' times."


def check_cart(path: Path) -> CartCheck:
    table = read_table(path, ["time", "acceleration"], optional=["cart"])
    if "cart" not in table.columns or (seen := np.isfinite(table["cart"])).sum() < _FEWEST_FRAMES:
        return CartCheck(None, [])
    times, moved = table["time"][seen], table["cart"][seen]
    known = np.isfinite(table["acceleration"])
    travel = _travel(table["time"][known], table["acceleration"][known])
    delay, doubt = _delay(travel, times, moved)
    notices = _stray_notices(travel(times - (delay or 0)), moved)
    return CartCheck(None, notices) if notices else CartCheck(delay, [], doubt)


def _travel(times: np.ndarray, accelerations: np.ndarray) -> PPoly:
    """Twice the integral of the held acceleration, which is zero outside the run."""
    breaks = np.concatenate([[times[0] - 1], times, [times[-1] + 1]])
    return PPoly([np.concatenate([[0], accelerations[:-1], [0]])], breaks).antiderivative(2)


def _delay(travel: PPoly, times: np.ndarray, moved: np.ndarray) -> tuple[float | None, float]:
    """From moved = offset + scale x travel(t - delay). The scale takes up the wheels' size and the camera's."""

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        offset, scale, delay = unknowns
        return offset + scale * travel(times - delay) - moved

    nearest = min(_DELAYS, key=lambda delay: np.std(travel(times - delay) - moved))
    solution = least_squares(misfit, [moved[0], 1, nearest], loss="soft_l1", f_scale=_OUTLIER)
    # Only the part of the delay's effect that the offset and the scale cannot mimic says anything about it.
    leverage = abs(np.linalg.qr(solution.jac).R[2, 2])
    scatter = np.sqrt(2 * solution.cost / (len(times) - 3))
    return (float(solution.x[2]), scatter / leverage) if scatter < _LARGEST_DOUBT * leverage else (None, 0.0)


def _stray_notices(told: np.ndarray, moved: np.ndarray) -> list[str]:
    slack = _SLACK + _SLACK_SHARE * np.ptp(told)
    if not np.ptp(moved - told) > slack:
        return []
    if np.ptp(moved + told) <= slack:
        cause = "It went the opposite way: turn it round, so that forward is to the camera's right"
    elif np.ptp(moved) <= _SLACK:
        cause = f"It did not move: check its number, the radios' baud rate, and that {BUTTON} was pressed"
    else:
        cause = "It may have rebooted or slipped, or the camera's pose is wrong"
    return [f"the cart strayed {np.ptp(moved - told):.2f} m from its commands, so a fit would be wrong. {cause}"]
