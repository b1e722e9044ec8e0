"""Solvers for data whose rows lie in the partitions of a Dask collection."""
