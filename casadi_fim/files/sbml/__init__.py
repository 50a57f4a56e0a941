"""Models in SBML, levels 2 and 3."""

from casadi_fim.files.sbml.reader import SbmlModel, read_sbml

__all__ = ["SbmlModel", "read_sbml"]
