"""Design the experiment that teaches the most about an ODE model's parameters, run it, and fit them."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from casadi_fim.control.optimize import optimize
from casadi_fim.control.solution import Solution
from casadi_fim.control.status import Status
from casadi_fim.control.terms.costs import TrackingCost
from casadi_fim.control.terms.windows import At, During
from casadi_fim.dynamics.experiment.description import Experiment
from casadi_fim.dynamics.experiment.doses import Dose
from casadi_fim.dynamics.experiment.free import Free
from casadi_fim.dynamics.experiment.steady import Steady
from casadi_fim.dynamics.fisher import Information, information
from casadi_fim.dynamics.model import Model
from casadi_fim.dynamics.noise import Noise
from casadi_fim.dynamics.simulation import Trajectory, simulate
from casadi_fim.errors import FimError, FimWarning
from casadi_fim.estimation.estimator import estimate
from casadi_fim.estimation.fit import Fit
from casadi_fim.estimation.profiles import Profile
from casadi_fim.estimation.recording import Recording
from casadi_fim.estimation.trials import MonteCarlo, monte_carlo
from casadi_fim.estimation.validation import validate
from casadi_fim.experiment_design.design import design
from casadi_fim.experiment_design.result import Design
from casadi_fim.files.c_export import export_c
from casadi_fim.files.csv_export import write_csv
from casadi_fim.files.petab import read_petab
from casadi_fim.files.recordings import read_recording
from casadi_fim.files.sbml import read_sbml
from casadi_fim.files.signals import read_signal
from casadi_fim.files.stored import load, save
from casadi_fim.files.urdf import read_urdf
from casadi_fim.numerics.curves.signal import Signal

__version__ = "1.1.0"
__all__ = [
    "At",
    "Design",
    "Dose",
    "During",
    "Experiment",
    "FimError",
    "FimWarning",
    "Fit",
    "Free",
    "Information",
    "Model",
    "MonteCarlo",
    "Noise",
    "Profile",
    "Recording",
    "Signal",
    "Solution",
    "Status",
    "Steady",
    "TrackingCost",
    "Trajectory",
    "design",
    "estimate",
    "export_c",
    "information",
    "load",
    "monte_carlo",
    "optimize",
    "read_petab",
    "read_recording",
    "read_sbml",
    "read_signal",
    "read_urdf",
    "save",
    "simulate",
    "validate",
    "write_csv",
]


if TYPE_CHECKING:
    from casadi_fim import plots as plots
else:

    def __getattr__(name: str) -> ModuleType:
        """`plots` loads on first use, because Matplotlib is slow to import."""
        if name != "plots":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"{__name__}.plots")
