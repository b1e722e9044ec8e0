"""The classes of `cdlearn.plotting`."""
