"""Design criteria and the information cost."""
