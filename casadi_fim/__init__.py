"""Design the experiment that teaches the most about an ODE model's parameters, run it, and fit them."""

import importlib
from typing import Any

from casadi_fim.control.optimize import optimize
from casadi_fim.control.problem.costs import TrackingCost
from casadi_fim.control.solution import Solution
from casadi_fim.dynamics.experiment import Experiment
from casadi_fim.dynamics.fisher import Information, information
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.simulation import Trajectory, simulate
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.estimation.estimator import estimate
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.profiles import Profile
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.trials import MonteCarlo, monte_carlo
from casadi_fim.experiment_design.design import design
from casadi_fim.experiment_design.result import Design
from casadi_fim.files.c_export import export_c
from casadi_fim.files.csv_export import write_csv
from casadi_fim.files.recordings import read_recording
from casadi_fim.files.signals import read_signal
from casadi_fim.files.stored import load, save
from casadi_fim.numerics.signal import Signal

__all__ = [
    "Design",
    "Experiment",
    "FimError",
    "FimWarning",
    "Fit",
    "Information",
    "Model",
    "MonteCarlo",
    "Profile",
    "Recording",
    "Signal",
    "Solution",
    "TrackingCost",
    "Trajectory",
    "design",
    "estimate",
    "export_c",
    "information",
    "load",
    "monte_carlo",
    "optimize",
    "read_recording",
    "read_signal",
    "save",
    "simulate",
    "write_csv",
]


_ON_FIRST_USE = {
    "Dose": "dynamics.doses",
    "Free": "dynamics.free",
    "Noise": "dynamics.noise",
    "Steady": "dynamics.steady",
    "read_petab": "files.petab",
    "read_sbml": "files.sbml",
    "read_urdf": "files.urdf",
    "validate": "estimation.validation",
}


def __getattr__(name: str) -> Any:
    """`plots` loads on first use, because Matplotlib is slow to import."""
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
    if name != "plots":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.plots")
