"""Reading the rows of `Outcome.turns`, for the backward pass that gives a gradient."""

import numpy as np

from casadi_fim.numerics.switching.functions import SwitchFunctions
from casadi_fim.numerics.values.arrays import Array

_LEAST_JUMP = 1e-6  # Of a rate, relative to its size at the turns. Less is the slack at a kink.


def abrupt(switches: SwitchFunctions, turns: Array, constants: Array) -> Array:
    """The turns at which some rate jumps. The others pass a costate back unchanged."""
    if not len(turns):
        return turns
    t, _, y, jets, *modes = _columns(switches, turns)
    held = np.broadcast_to(constants, (len(turns), len(constants)))
    before, after = (switches.survey[0](t[:, 0], y, jets, np.hstack([held, side]))[0] for side in modes)
    return turns[(np.abs(after - before) > _LEAST_JUMP * np.abs(before).max(axis=0)).any(axis=1)]


def pull_back(switches: SwitchFunctions, turn: Array, constants: Array, costate: Array) -> list[Array]:
    """From a cost's gradient in y after a turn, those in y before it, the channels, their slopes and the constants."""
    t, which, y, jets, old, new = _columns(switches, turn)
    pulls = [rows[0] for rows in switches.pulls(t, y, jets, np.concatenate([constants, old]), new, which, costate)]
    if all(np.isfinite(pull).all() for pull in pulls):
        return pulls
    return [costate, *map(np.zeros_like, pulls[1:])]  # A level that only touches its bound has no such slope.


def _columns(switches: SwitchFunctions, turns: Array) -> list[Array]:
    widths = [1, 1, switches.watch.numel_in(1), switches.watch.numel_in(2), switches.count]
    return np.split(turns, np.cumsum(widths), axis=-1)
