"""Numbers as users give them and get them back: checks, names, limits on size, and printed tables."""
