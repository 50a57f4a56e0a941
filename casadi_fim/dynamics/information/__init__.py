"""How the Fisher information is computed: the equations that carry it, for every kind of noise, and their sum."""

from casadi_fim.dynamics.information.system import InformationSystem, information_system

__all__ = ["InformationSystem", "information_system"]
