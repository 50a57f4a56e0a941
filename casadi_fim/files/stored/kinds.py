"""The kinds of thing that can be saved, by their names in the file."""

from collections.abc import Callable
from typing import Any, NamedTuple

from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.model import Model
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.trials import MonteCarlo
from casadi_fim.experiment_design.result import Design
from casadi_fim.files.stored import experiments, fits, solutions
from casadi_fim.files.stored.field import Field


class Kind(NamedTuple):
    type: type
    write: Callable[[Any], dict[str, Any]]
    read: Callable[[Field, Model | None], Any]


KINDS = {
    "experiment": Kind(Experiment, experiments.write_experiment, lambda field, _: experiments.read_experiment(field)),
    "recording": Kind(Recording, experiments.write_recording, lambda field, _: experiments.read_recording(field)),
    "fit": Kind(Fit, fits.write_fit, fits.read_fit),
    "monte_carlo": Kind(MonteCarlo, fits.write_trials, fits.read_trials),
    "design": Kind(Design, solutions.write_design, solutions.read_design),  # Before the Solution that it also is.
    "solution": Kind(Solution, solutions.write_solution, solutions.read_solution),
}
