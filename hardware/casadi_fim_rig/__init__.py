"""The testbed: run a designed input on the robot, record it with the Kinect, and fit it. Or rehearse all that."""

from casadi_fim_rig.actions.fit import fit
from casadi_fim_rig.actions.noise import noise
from casadi_fim_rig.actions.play import play
from casadi_fim_rig.actions.preview import preview
from casadi_fim_rig.actions.run import run
from casadi_fim_rig.actions.track import track
from casadi_fim_rig.config_file import read_config
from casadi_fim_rig.robot.link import Robot
from casadi_fim_rig.simulated.faults import Faults
from casadi_fim_rig.simulated.rig import SimulatedRig

__all__ = ["Faults", "Robot", "SimulatedRig", "fit", "noise", "play", "preview", "read_config", "run", "track"]
