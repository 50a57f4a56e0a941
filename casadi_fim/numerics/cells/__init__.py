"""Work on the cells of a mesh, each of which has five nodes. Every routine is in C, and has a twin in NumPy."""
