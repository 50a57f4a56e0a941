"""Experiments and recordings in a saved file."""

from typing import Any

from casadi_fim.dynamics.experiment import Experiment, InitialStateFormula
from casadi_fim.estimation.recording import Recording
from casadi_fim.files.stored.curves import read_curve, write_curve
from casadi_fim.files.stored.field import Field
from casadi_fim.files.stored.formula import read_formula, write_formula


def write_experiment(experiment: Experiment) -> dict[str, Any]:
    start = experiment.initial_state
    return {
        "initial_state": write_formula(start) if isinstance(start, InitialStateFormula) else start,
        "duration": experiment.duration,
        "input": None if experiment.input is None else write_curve(experiment.input),
        "sample_times": experiment.sample_times,
    }


def read_experiment(field: Field) -> Experiment:
    start = field["initial_state"]
    return Experiment(
        initial_state=read_formula(start) if isinstance(start.value, dict) else start.array(None),
        duration=field["duration"].number(),
        input=field["input"].unless_null(read_curve),
        sample_times=field["sample_times"].unless_null(lambda times: times.array(None)),
    )


def write_recording(recording: Recording) -> dict[str, Any]:
    return {"experiment": write_experiment(recording.experiment), "measurements": recording.measurements}


def read_recording(field: Field, outputs: int | None = None) -> Recording:
    return Recording(read_experiment(field["experiment"]), field["measurements"].array(None, outputs, gaps=True))
