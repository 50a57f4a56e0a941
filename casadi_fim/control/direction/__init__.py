"""The descent direction: a linear-quadratic problem about an iterate, with the limits in it."""
