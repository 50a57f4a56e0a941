"""Delimited text: where its table begins, how its lines split, and what instruments add to it."""
