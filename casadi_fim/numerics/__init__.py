"""Signals, compiled CVODES passes and parallel maps."""
