"""From a log of positions and torques to a recording: its checks, the smoothed motion, and the torques along it."""
