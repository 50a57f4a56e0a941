"""What is asked: the costs, the limits, and what may be chosen."""
