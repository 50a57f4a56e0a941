"""Fits, their diagnostics and Monte Carlo trials."""
