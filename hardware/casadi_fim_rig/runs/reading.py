"""A recorded run, read back."""

from pathlib import Path

import numpy as np

import casadi_fim as cf
from casadi_fim.files.paths import FilePath, as_path
from casadi_fim_rig.errors import notify
from casadi_fim_rig.runs import layout
from casadi_fim_rig.runs.cart import CartCheck, check_cart


def table_path(run: FilePath) -> Path:
    """The table of a run that is named by its folder or by the table itself."""
    path = as_path(run)
    path = path / layout.TABLE if path.is_dir() else path
    layout.check_title(path)
    return path


def read_run(run: FilePath, model: cf.Model) -> tuple[cf.Recording, cf.Recording | None, CartCheck]:
    """The angles in a run that began at rest, with their times corrected for the delay that the cart shows.

    The radio, the motors and the camera each add to that delay, and a fit takes it for a change of mass. So the second
    recording, if the delay is known, has it one standard error longer.
    """
    path = table_path(run)
    rest = np.zeros(len(model.state_names))
    recorded = cf.read_recording(path, model, initial_state=rest, interpolation="hold")
    delay, notices, doubt = cart = check_cart(path)
    if delay is None and not notices:
        notices = [f"{path} shows too little of the cart's motion to correct for the camera's delay"]
    notify(notices)
    return _earlier(recorded, delay or 0), _earlier(recorded, (delay or 0) + doubt) if doubt else None, cart


def _earlier(recorded: cf.Recording, delay: float) -> cf.Recording:
    times = recorded.times - delay
    kept = np.isfinite(recorded.measurements).any(axis=1) & (times >= 0) & (times <= recorded.experiment.duration)
    return cf.Recording(recorded.experiment.with_sample_times(times[kept]), recorded.measurements[kept])
