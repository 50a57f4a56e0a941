"""The local methods, each of which leads from one start to a minimum."""
