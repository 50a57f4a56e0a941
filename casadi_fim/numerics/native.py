"""`prepare` now lives in integrator.py."""

from casadi_fim.numerics.integrator import prepare

__all__ = ["prepare"]
