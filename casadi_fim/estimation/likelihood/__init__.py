"""What is fitted to what, and how likely the measurements are at given values."""
