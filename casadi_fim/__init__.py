"""Design the experiment that teaches the most about an ODE model's parameters, run it, and fit them."""

from casadi_fim.errors import FimError, FimWarning

__all__ = ["FimError", "FimWarning"]
