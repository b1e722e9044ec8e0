"""Dask collections through the input gate. Only these modules of the gate import Dask."""
