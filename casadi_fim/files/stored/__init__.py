"""Saving and loading results as versioned JSON. docs/saved-files.md describes the format."""

from casadi_fim.files.stored.document import load, save

__all__ = ["load", "save"]
