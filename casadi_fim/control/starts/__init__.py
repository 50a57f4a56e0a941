"""Where descents begin: the user's start, perturbed and random ones, and exchanges that no small step can make."""
