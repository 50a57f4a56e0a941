"""The ways of carrying a kernel through a pass: compiled and stepped directly, or inside `casadi.integrator`."""
