"""Constraints on the coefficients, and L1 penalties on linear maps of them."""
