"""A recorded run, read back."""

from pathlib import Path

import numpy as np

from casadi_fim.files.paths import FilePath, as_path
from casadi_fim.files.table import read_table
from casadi_fim_rig.runs import layout

_SLACK, _SLACK_SHARE = 0.03, 0.1  # m, and of the whole travel


def table_path(run: FilePath) -> Path:
    """The table of a run that is named by its folder or by the table itself."""
    path = as_path(run)
    path = path / layout.TABLE if path.is_dir() else path
    layout.check_title(path)
    return path


def cart_notices(path: Path) -> list[str]:
    """The radio does not acknowledge, so only the camera can tell whether the robot did as it was told."""
    table = read_table(path, ["time", "acceleration"], optional=["cart"])
    if "cart" not in table.columns or not (seen := np.isfinite(table["cart"])).any():
        return []
    spans = np.diff(table["time"])
    speed = np.cumulative_sum(table["acceleration"][:-1] * spans, include_initial=True)
    told = np.cumulative_sum((speed[:-1] + speed[1:]) / 2 * spans, include_initial=True)[seen]
    moved = table["cart"][seen]
    slack = _SLACK + _SLACK_SHARE * np.ptp(told)
    if not np.ptp(moved - told) > slack:
        return []
    if np.ptp(moved + told) <= slack:
        cause = "It went the opposite way: turn it round, so that forward is to the camera's right"
    elif np.ptp(moved) <= _SLACK:
        cause = "It did not move: check its number, the radios' baud rate, and that its button was pressed"
    else:
        cause = "It may have rebooted or slipped, or the camera's pose is wrong"
    return [f"the cart strayed {np.ptp(moved - told):.2f} m from its commands, so a fit would be wrong. {cause}"]
