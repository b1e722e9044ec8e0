"""X with its weights, as the lists of vectors that the solvers read."""
