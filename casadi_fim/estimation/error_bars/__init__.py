"""How far to trust the values that the search found."""
