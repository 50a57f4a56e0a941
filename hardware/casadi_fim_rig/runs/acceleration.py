"""The speeds that were sent, as a held acceleration that a model can be driven with."""

import math
from collections import defaultdict

from casadi_fim_rig.robot.profile import PERIOD


class SentAcceleration:
    """Each command is a step in speed, so the true acceleration is a train of impulses.

    Time is cut into cells one period long, with cell k centred on k periods, and each impulse is shared between the
    two nearest centres in proportion to its nearness. That keeps both its size and its mean time, so the speed and the
    position that follow are exact however late a command was.
    """

    def __init__(self) -> None:
        self.last_time = -math.inf
        self._speed = 0.0
        self._cells: defaultdict[int, float] = defaultdict(float)

    def add(self, time: float, speed: float) -> None:
        cell, late = divmod(time / PERIOD, 1)
        height = (speed - self._speed) / PERIOD
        self._cells[int(cell)] += (1 - late) * height
        self._cells[int(cell) + 1] += late * height
        self.last_time, self._speed = time, speed

    def is_settled(self, time: float) -> bool:
        """Whether no later command can change the acceleration up to this time."""
        return self.last_time >= (cell_at(time) + 1) * PERIOD

    def __getitem__(self, cell: int) -> float:
        return self._cells.get(cell, 0.0) * (2 if cell == 0 else 1)  # the first cell is cut in half by t = 0


def cell_at(time: float) -> int:
    return math.floor(time / PERIOD + 0.5)


def cell_start(cell: int) -> float:
    return max(0.0, (cell - 0.5) * PERIOD)
