"""The descent direction: a linear-quadratic problem about an iterate, with the constraints in it."""
