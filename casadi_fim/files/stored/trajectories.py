"""A trajectory in a saved file."""

from typing import Any

import numpy as np

from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.simulation import Trajectory
from casadi_fim.files.stored.curves import read_curve, write_curve
from casadi_fim.files.stored.field import Field, fields_of


def write_trajectory(trajectory: Trajectory) -> dict[str, Any]:
    return {
        **fields_of(trajectory, "parameters settings dose_times sample_times"),
        "before_doses": trajectory._start,
        "state": write_curve(trajectory._state),
        "input": write_curve(trajectory._input),
    }


def read_trajectory(field: Field, model: Model) -> Trajectory:
    states, dose_times = len(model.state_names), field.since(2, "dose_times", []).array(None)
    if (np.diff(dose_times) < 0).any():
        raise field["dose_times"].must_be("ascending")
    return Trajectory(
        model,
        field["parameters"].array(len(model.parameter_names)),
        read_curve(field["state"], states),
        read_curve(field["input"], len(model.input_names)),
        field.since(2, "settings", []).array(len(model.setting_names)),
        (dose_times, field.since(2, "before_doses", []).array(states if len(dose_times) else 0)),
        field.since(2, "sample_times").unless_null(lambda times: times.array(None)),
    )
