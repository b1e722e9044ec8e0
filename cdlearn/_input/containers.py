"""From lists, data frames and every other container to NumPy arrays and SciPy matrices."""

from __future__ import annotations

import sys
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._types import Data

# Of the machine's own byte order: no other type compares equal to these.
FLOATS = (np.float64, np.float32)
BYTES = (np.int8, np.uint8, np.bool_)
# What a missing date or duration turns into when it is cast to a float.
NOT_A_TIME = float(np.iinfo(np.int64).min)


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
    if _has_sparse_columns(values):
        return _from_sparse_frame(values, name, estimator)
    if isinstance(values, np.matrix) or not hasattr(values, "__len__"):
        values = np.asarray(values)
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
        raise ValueError(f"{error}. Encode X's categories first, as by OneHotEncoder.") from error
    except TypeError as error:
        if "NAType" not in str(error):
            raise
        raise ValueError(f"Input {name} contains NaN, in the form of pandas.NA.") from error
    if array.flags.owndata and array.min() == NOT_A_TIME:
        raise ValueError(f"Input {name} contains NaT, a missing date or duration.")
    # Whatever type it is asked for, check_array can return a foreign byte order.
    return array if array.dtype in FLOATS else array.astype(array.dtype.newbyteorder("="))


def is_dense_bytes(X: Data) -> bool:
    """Whether X is a matrix of one-byte values, such as genotypes or pixels."""
    return type(X) in (np.ndarray, np.memmap) and X.dtype in BYTES and X.ndim == 2 and X.size > 0


def _needs_no_conversion(array: Data, ensure_2d: bool) -> bool:
    """True of arrays on which check_array, which is slow beside a small fit, has no work."""
    is_floats = type(array) is np.ndarray and array.dtype in FLOATS and array.size > 0
    return is_floats and array.ndim in ((2,) if ensure_2d else (1, 2))


def _has_sparse_columns(frame: Data) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(frame, pandas.DataFrame):
        return False
    return any(isinstance(dtype, pandas.SparseDtype) for dtype in frame.dtypes)


def _from_sparse_frame(frame: Any, name: str, estimator: Any) -> Any:
    """Column by column, since some may be dense, or have a fill value other than zero."""
    rows, values = [], []
    for _, column in frame.items():
        array = column.array
        if isinstance(fill := getattr(array, "fill_value", None), Real | np.bool_) and fill == 0:
            places, stored = array.sp_index.to_int_index().indices, array.sp_values
        else:
            places, stored = np.arange(len(column), dtype=np.intp), np.asarray(column)
        if stored.dtype.kind not in "biuf" and len(stored):
            stored = as_floats(stored, name, estimator, ensure_2d=False)
        rows.append(places[stored != 0])
        values.append(stored[stored != 0].astype(np.float64))
    bounds = np.cumsum([0, *map(len, rows)], dtype=np.intp)
    return sparse.csc_matrix((np.concatenate(values), np.concatenate(rows), bounds), frame.shape)
