"""What can go wrong on the simulated rig."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Times are in seconds from the first packet that the robot receives."""

    dropped_frames: float = 0.0  # the share of frames that never arrive
    hidden_marker: tuple[float, float] = (math.inf, math.inf)  # when the lower marker cannot be seen
    camera_stall: float = math.inf  # when frames stop coming
    no_camera: bool = False
    busy_camera: bool = False  # another program has it open
    no_display: bool = False  # as over SSH
    lost_bytes: float = 0.0  # the share of bytes to the robot that never arrive
    line_noise: float = 0.0  # the share of bytes to the robot that are garbled
    port_loss: float = math.inf  # when the radio is unplugged
