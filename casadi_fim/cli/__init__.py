"""The casadi-fim command."""
