"""Estimation problems in PEtab, version 1."""

from casadi_fim.files.petab.reader import PetabProblem, read_petab

__all__ = ["PetabProblem", "read_petab"]
