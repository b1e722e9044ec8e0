"""Smooth losses with penalties that separate over features or groups."""
