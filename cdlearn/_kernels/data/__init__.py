"""Storage of vectors, and passes over it."""
