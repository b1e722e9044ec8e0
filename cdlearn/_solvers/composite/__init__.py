"""Losses that are not smooth, and penalties that do not separate."""
