"""The loop of Algorithm 2, with its line search, its mesh, its starts and its end."""
