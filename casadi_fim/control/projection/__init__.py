"""From a decision to its motion and back: the forward pass, the feedback in it, and the adjoint."""
