"""What is asked: the costs, the constraints, and what may be chosen."""
