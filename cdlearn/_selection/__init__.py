"""Paths, folds and cross-validation."""
