"""Optimal control by projection descent. Knows nothing of Fisher information."""
