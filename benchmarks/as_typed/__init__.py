"""Change the import and nothing else: `fit` and `predict` at the defaults, on random problems."""
