"""Numerical methods that the solvers of several models share."""
