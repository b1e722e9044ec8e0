"""Tiles of a kernel matrix, and the loops of the solvers that read them."""
