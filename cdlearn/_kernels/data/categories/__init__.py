"""Kernels that read categorical columns from their codes."""
