"""Cases in the form of the SBML Test Suite."""

import csv
from pathlib import Path

import numpy as np

import casadi_fim as cf


def settings_of(folder: Path):
    lines = (line.partition(":") for line in next(folder.glob("*-settings.txt")).read_text().splitlines())
    return {key.strip(): [entry.strip() for entry in value.split(",") if entry.strip()] for key, _, value in lines}


def check_case(folder: Path):
    """Raises FimError if the model is refused, and AssertionError if its motion is wrong."""
    settings = settings_of(folder)
    start, duration, steps, absolute, relative = (
        float(settings[key][0]) for key in ("start", "duration", "steps", "absolute", "relative")
    )
    outputs = [f"[{name}]" if name in settings["concentration"] else name for name in settings["variables"]]
    read = cf.read_sbml(max(folder.glob("*.xml")), outputs=outputs)
    experiment = cf.Experiment(initial_state=read.initial_state, duration=start + duration)
    times = start + duration * np.arange(steps + 1) / steps
    with next(folder.glob("*-results.csv")).open() as file:
        expected = np.array([row for row in csv.reader(file) if row][1:], dtype=float)[:, 1:]
    motion = cf.simulate(read.model, read.parameters, experiment)
    np.testing.assert_allclose(motion.output(times), expected, rtol=relative, atol=absolute, err_msg=folder.name)
