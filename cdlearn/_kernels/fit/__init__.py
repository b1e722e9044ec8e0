"""A smooth loss with any penalty, without the GIL: its certificate, and steps on a working set."""
