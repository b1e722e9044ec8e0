"""How a model is scored on held-out rows."""
