"""From lists, data frames and every other container to NumPy arrays and SciPy matrices."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from narwhals.stable.v2.dependencies import is_polars_lazyframe
from scipy import sparse
from sklearn.utils import check_array

from .._data.coded import CodedMatrix
from .._types import Data, Floats
from .feature_names import as_made
from .frames import (
    as_series,
    column_kinds,
    column_names,
    from_sparse_frame,
    kind_of,
    plain_column,
    plain_floats,
)
from .levels import name_bad_column, times_error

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
    if (array := plain_floats(values)) is not None:
        return array
    if not ensure_2d and (array := plain_column(values)) is not None:
        return array
    refuse_masked(values, name)
    if is_polars_lazyframe(values):
        raise ValueError(f"{name} is a polars LazyFrame. Pass {name}.collect().")
    if isinstance(values, np.matrix) or not hasattr(values, "__len__"):
        values = np.asarray(values)
    if "time" in (kinds := column_kinds(values)):
        raise times_error(f"Column {(column_names(values) or ())[kinds.index('time')]!r} of {name}")
    if not kinds and _holds_times(values):
        raise times_error(name)
    if "sparse" in kinds:
        return from_sparse_frame(values, lambda v: as_floats(v, name, estimator, ensure_2d=False))
    if getattr(values, "ndim", 1) == 0 and not ensure_2d:
        raise ValueError(f"{name} must have one entry for each sample; got {values!r}.")
    if 0 in getattr(values, "shape", ()):
        # Of an array, scikit-learn says that it is empty. A frame with no columns confuses it.
        values = np.empty(values.shape)
    try:
        array = check_array(
            values,
            dtype=FLOATS,
            ensure_2d=ensure_2d,
            ensure_all_finite=False,
            input_name=name,
            estimator=as_made(estimator),
        )
    except (TypeError, ValueError) as error:
        if name == "X":
            name_bad_column(values)
        if name == "X" and "could not convert string" in str(error):
            raise ValueError(
                f"{error}. If the column holds quantities, correct such cells. If it holds "
                "categories, pass a data frame, or encode them first, as by OneHotEncoder."
            ) from error
        if name == "y" and "could not convert string" in str(error):
            raise ValueError(
                f"{error}. This model needs numbers in y. For class labels use a classifier, "
                "or pass y == label."
            ) from error
        if "NAType" in str(error):
            raise ValueError(f"Input {name} contains NaN, in the form of pandas.NA.") from error
        raise
    # Whatever type it is asked for, check_array can return a foreign byte order.
    return array if array.dtype in FLOATS else array.astype(array.dtype.newbyteorder("="))


def _holds_times(values: Data) -> bool:
    """Of any container but a frame."""
    if (series := as_series(values)) is not None:
        return kind_of(series) == "time"
    while isinstance(values, list | tuple) and values:
        values = values[0]
    # NumPy's and pandas' arrays have a dtype, and Arrow's have a type.
    dtype = getattr(values, "dtype", getattr(values, "type", ""))
    return str(dtype).startswith(("date", "time", "duration", "period"))


def column_of(matrix: Any, j: int) -> Floats:
    """Column j of an array, a CSR or CSC matrix, or a `CodedMatrix`."""
    if isinstance(matrix, CodedMatrix):
        return matrix @ (np.arange(matrix.shape[1]) == j).astype(np.float64)
    column = matrix[:, j : j + 1]
    return (column.toarray() if sparse.issparse(column) else column).astype(np.float64).ravel()


def is_dense_bytes(X: Data) -> bool:
    """Whether X is a matrix of one-byte values, such as genotypes or pixels."""
    return type(X) in (np.ndarray, np.memmap) and X.dtype in BYTES and X.ndim == 2 and X.size > 0


def _needs_no_conversion(array: Data, ensure_2d: bool) -> bool:
    """True of arrays on which check_array, which is slow beside a small fit, has no work."""
    is_floats = type(array) is np.ndarray and array.dtype in FLOATS and array.size > 0
    return is_floats and array.ndim in ((2,) if ensure_2d else (1, 2))
