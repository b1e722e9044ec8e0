"""The papers' sweeps."""
