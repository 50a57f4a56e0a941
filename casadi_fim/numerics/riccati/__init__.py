"""Linear-quadratic problems along a chain of stages, solved by Riccati sweeps in time linear in its length."""
