"""Robot arms from URDF files: their bodies, drives and parameters, the model, its logs, and the file written back."""

from casadi_fim.files.urdf.robot import Robot, read_urdf

__all__ = ["Robot", "read_urdf"]
