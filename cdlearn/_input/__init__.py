"""The input gate: arrays, sparse matrices, weights and parameters, checked once."""
