"""Models, experiments, sensitivities and simulation."""
