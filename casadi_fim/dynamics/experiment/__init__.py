"""What is done to the system: the parts of an experiment, and their meaning for a particular model."""

from casadi_fim.dynamics.experiment.description import Experiment

__all__ = ["Experiment"]
