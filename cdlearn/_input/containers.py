"""From lists, data frames and every other container to NumPy arrays and SciPy matrices."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._types import Data, Floats
from .frames import SPARSE, TEXT, TIMES, column, column_names, columns_of_type, from_sparse_frame

# Of the machine's own byte order: no other type compares equal to these.
FLOATS = (np.float64, np.float32)
BYTES = (np.int8, np.uint8, np.bool_)


def is_dask(data: Data) -> bool:
    """Whether this is a Dask collection. None can exist until Dask has been imported."""
    if not (hasattr(type(data), "__dask_graph__") and "dask" in sys.modules):
        return False
    # An xarray has the method even when its values are in memory.
    return sys.modules["dask"].is_dask_collection(data)


def refuse_masked(values: Data, name: str) -> None:
    """Conversion would drop the mask, and use whatever lies beneath it."""
    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked values. Fill them in, or drop them.")


def as_array(values: Data, name: str) -> Any:
    """A plain array of the values' own type, in the machine's byte order."""
    refuse_masked(values, name)
    if sparse.issparse(values):
        raise ValueError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
    array = np.asarray(values)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_floats(values: Data, name: str, estimator: Any, *, ensure_2d: bool = True) -> Any:
    """Float32 or float64 values, perhaps not finite: an array, or else a SciPy matrix."""
    if sparse.issparse(values) or _needs_no_conversion(values, ensure_2d):
        return values
    refuse_masked(values, name)
    if isinstance(values, np.matrix) or not hasattr(values, "__len__"):
        values = np.asarray(values)
    # One look at a frame's types is slow beside a small fit, and most frames need no more.
    if column_names(values) is None or columns_of_type(values, TIMES + SPARSE):
        _refuse_times(values, name)
        if columns_of_type(values, SPARSE):
            return from_sparse_frame(
                values, lambda v: as_floats(v, name, estimator, ensure_2d=False)
            )
    if getattr(values, "ndim", 1) == 0 and not ensure_2d:
        raise ValueError(f"{name} must have one entry for each sample; got {values!r}.")
    try:
        array = check_array(
            values,
            dtype=FLOATS,
            ensure_2d=ensure_2d,
            ensure_all_finite=False,
            input_name=name,
            estimator=estimator,
        )
    except ValueError as error:
        if name != "X" or "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"{error}{_place_of_text(values)}. If the column holds quantities, correct such cells. "
            "If it holds categories, encode them first, as by OneHotEncoder."
        ) from error
    except TypeError as error:
        if "NAType" not in str(error):
            raise
        raise ValueError(f"Input {name} contains NaN, in the form of pandas.NA.") from error
    # Whatever type it is asked for, check_array can return a foreign byte order.
    return array if array.dtype in FLOATS else array.astype(array.dtype.newbyteorder("="))


def _place_of_text(X: Data) -> str:
    for j in columns_of_type(X, TEXT):
        try:
            np.asarray(column(X, j)).astype(np.float64)
        except (TypeError, ValueError):
            return f", in column {(column_names(X) or ())[j]!r}"
    return ""


def _refuse_times(values: Data, name: str) -> None:
    """Cast to floats, they would count whichever unit they happen to be stored in."""
    if places := columns_of_type(values, TIMES):
        name = f"Column {(column_names(values) or ())[places[0]]!r} of {name}"
    first = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    kind = getattr(first, "dtype", getattr(first, "type", ""))
    if places or str(kind).lower().startswith(TIMES):
        raise ValueError(
            f"{name} holds dates or durations. Convert them to real numbers in a unit of your "
            "choice, as by (dates - start) / numpy.timedelta64(1, 'D')."
        )


def column_of(matrix: Any, j: int) -> Floats:
    """Column j of an array, or of a CSR or CSC matrix."""
    column = matrix[:, j : j + 1]
    return (column.toarray() if sparse.issparse(column) else column).astype(np.float64).ravel()


def is_dense_bytes(X: Data) -> bool:
    """Whether X is a matrix of one-byte values, such as genotypes or pixels."""
    return type(X) in (np.ndarray, np.memmap) and X.dtype in BYTES and X.ndim == 2 and X.size > 0


def _needs_no_conversion(array: Data, ensure_2d: bool) -> bool:
    """True of arrays on which check_array, which is slow beside a small fit, has no work."""
    is_floats = type(array) is np.ndarray and array.dtype in FLOATS and array.size > 0
    return is_floats and array.ndim in ((2,) if ensure_2d else (1, 2))
