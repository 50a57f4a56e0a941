"""Design the experiment that teaches the most about an ODE model's parameters, run it, and fit them."""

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
from casadi_fim.files.c_export import export_c
from casadi_fim.files.csv_export import write_csv
from casadi_fim.files.recordings import read_recording
from casadi_fim.files.signals import read_signal
from casadi_fim.files.stored import load, save
from casadi_fim.numerics.signal import Signal

__all__ = [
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
    "Trajectory",
    "estimate",
    "export_c",
    "information",
    "load",
    "monte_carlo",
    "read_recording",
    "read_signal",
    "save",
    "simulate",
    "write_csv",
]
