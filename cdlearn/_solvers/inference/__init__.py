"""Standard errors of models that have no penalty."""
