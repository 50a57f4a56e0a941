"""Figures of results. Each returns a Matplotlib Figure: a new one that pyplot shows, or that of the `ax` given."""

from casadi_fim.plots.descent import convergence
from casadi_fim.plots.error_bars import cost_contours, ellipses, profiles
from casadi_fim.plots.fits import fit, recording, residuals
from casadi_fim.plots.motion import trajectories
from casadi_fim.plots.scatter import histograms

__all__ = [
    "convergence",
    "cost_contours",
    "ellipses",
    "fit",
    "histograms",
    "profiles",
    "recording",
    "residuals",
    "trajectories",
]
