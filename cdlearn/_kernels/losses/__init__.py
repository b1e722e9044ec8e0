"""Smooth losses of the linear predictor."""
