"""Ridge regression and linear systems."""
