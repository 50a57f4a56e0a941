"""The robot: its wire protocol, its serial link and the timing of its commands."""
