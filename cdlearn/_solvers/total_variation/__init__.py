"""Smooth losses with total variation."""
