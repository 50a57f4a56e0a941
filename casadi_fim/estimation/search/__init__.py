"""From a guess to the most likely values."""
