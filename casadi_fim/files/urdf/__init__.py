"""Robot arms from URDF files: the description, its moving bodies, their torques, the base parameters, the model."""

from casadi_fim.files.urdf.robot import Robot, read_urdf

__all__ = ["Robot", "read_urdf"]
