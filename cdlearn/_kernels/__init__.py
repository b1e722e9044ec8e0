"""Compiled loops. They hold no GIL and trust their input."""
