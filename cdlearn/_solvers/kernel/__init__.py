"""Models on a kernel."""
