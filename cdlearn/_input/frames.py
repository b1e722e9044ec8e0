"""pandas and polars frames and Arrow tables, which narwhals tells apart and describes."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.dependencies import (
    get_pandas,
    get_pyarrow,
    is_into_dataframe,
    is_into_series,
    is_pandas_dataframe,
    is_pandas_series,
    is_polars_dataframe,
)
from scipy import sparse

from .._types import Data, Indices


def _is_matrix(values: Data) -> bool:
    """The usual inputs that are no frames, which are much quicker to tell than frames are."""
    return type(values) is np.ndarray or sparse.issparse(values)


def as_frame(values: Data) -> Any:
    """narwhals' view of a frame whose rows are in memory. None for anything else."""
    if values is None or _is_matrix(values):
        return None
    if is_pandas_dataframe(values) and not values.columns.is_unique:
        # narwhals finds a column by its name.
        values = values.set_axis(range(values.shape[1]), axis=1)
    if (pyarrow := get_pyarrow()) and isinstance(values, pyarrow.RecordBatch):
        values = pyarrow.table(values)
    return nw.from_native(values, eager_only=True) if is_into_dataframe(values) else None


def as_series(values: Data) -> Any:
    """narwhals' view of one column. None for anything else."""
    return nw.from_native(values, series_only=True) if is_into_series(values) else None


def is_pandas(values: Data) -> bool:
    """Whether this is a pandas frame or Series, and so has an index."""
    return is_pandas_dataframe(values) or is_pandas_series(values)


def is_frame(values: Data) -> bool:
    """Whether this is a frame or a column of one."""
    return is_pandas(values) or as_frame(values) is not None or as_series(values) is not None


def column_names(values: Data) -> list | None:
    """Whatever their type is. None if this is no frame."""
    if _is_matrix(values):
        return None
    if is_pandas_dataframe(values):
        return values.columns.tolist()
    if is_polars_dataframe(values):
        return values.columns
    return None if (frame := as_frame(values)) is None else frame.columns


def columns_of(values: Data) -> list[Any]:
    """A frame's columns, as narwhals' series."""
    return list(as_frame(values).iter_columns())


def column(frame: Data, j: int) -> Data:
    """In the frame's own library."""
    return as_frame(frame)[:, j].to_native()


def take_rows(values: Data, rows: Indices) -> Data:
    """Of a frame or a column, by position."""
    if is_pandas(values):
        return values.iloc[rows]
    frame = as_frame(values)
    return (as_series(values) if frame is None else frame)[rows].to_native()


def column_kinds(values: Data) -> list[str]:
    """The `kind_of` each column. Empty if this is no frame."""
    if _is_matrix(values):
        return []
    if is_pandas_dataframe(values):
        # One look at each type is enough, and much quicker for a wide frame.
        types = values.dtypes.tolist()
        if _are_numpy_numbers(set(types)):
            return ["number"] * len(types)
        examples = {each: j for j, each in enumerate(types)}
        kinds = {each: kind_of(as_series(values.iloc[:, j])) for each, j in examples.items()}
        return [kinds[each] for each in types]
    return [] if (frame := as_frame(values)) is None else list(map(_kind, frame.schema.values()))


def _are_numpy_numbers(types: set) -> bool:
    return all(isinstance(each, np.dtype) and each.kind in "biuf" for each in types)


def plain_floats(values: Data) -> Any:
    """The values of a pandas frame that holds only NumPy's numbers. None for anything else."""
    if _is_matrix(values) or not (is_pandas_dataframe(values) and all(values.shape)):
        return None
    if not _are_numpy_numbers(types := set(values.dtypes.tolist())):
        return None
    return values.to_numpy(np.float32 if np.result_type(*types) == np.float32 else np.float64)


def plain_column(values: Data) -> Any:
    """Likewise for a pandas Series."""
    if not (is_pandas_series(values) and len(values) and _are_numpy_numbers({values.dtype})):
        return None
    return values.to_numpy(np.float32 if values.dtype == np.float32 else np.float64)


def kind_of(series: Any) -> str:
    """One of "category", "text" (any objects), "time", "sparse" and "number" (all the rest)."""
    if series.implementation.is_pandas():
        # narwhals has no name for these two.
        dtype, pandas = series.to_native().dtype, get_pandas()
        if isinstance(dtype, pandas.SparseDtype | pandas.PeriodDtype):
            return "sparse" if isinstance(dtype, pandas.SparseDtype) else "time"
    return _kind(series.dtype)


def _kind(dtype: Any) -> str:
    if isinstance(dtype, nw.Categorical | nw.Enum):
        return "category"
    if isinstance(dtype, nw.String | nw.Object):
        return "text"
    return "time" if dtype.is_temporal() else "number"


def factorize(series: Any) -> tuple[list, Any, bool]:
    """A column's distinct values, each row's place among them, and whether they were declared.

    Declared values are in the order that the type gives them, and some may have no row. A
    category's codes are not copied. The column must have no nulls.
    """
    native = series.to_native()
    if series.implementation.is_pandas_like():
        if native.dtype == "category":
            return native.array.categories.tolist(), native.array.codes, True
        codes, values = native.factorize()
        return values.tolist(), codes, False
    if series.implementation.is_pyarrow():
        coded = native.dictionary_encode().combine_chunks()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy(), coded.type.ordered
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories), native.to_physical().to_numpy(), True
    if isinstance(series.dtype, nw.Categorical | nw.String):
        # The order of a polars Categorical is that in which the process first met each string.
        values = series.unique().to_list()
        return values, series.cast(nw.Enum(values)).to_native().to_physical().to_numpy(), False
    distinct, codes = np.unique(series.to_numpy(), return_inverse=True)
    return distinct.tolist(), codes, False


def from_sparse_frame(frame: Any, convert: Callable[[Any], Any]) -> Any:
    """Column by column, since some may be dense, or have a fill value other than zero.

    `convert` makes floats of a column's values, if they are not numbers already.
    """
    arrays = [values.array for _, values in frame.items()]
    rows, values, gaps_are_zeros = [], [], _has_nan_for_zero(arrays)
    for label, array in zip(frame.columns, arrays, strict=True):
        fill = getattr(array, "fill_value", None)
        if gaps_are_zeros or (isinstance(fill, Real | np.bool_) and fill == 0):
            places, stored = array.sp_index.to_int_index().indices, array.sp_values
        elif _has_nan_fill(array) and array.npoints < len(array):
            raise ValueError(
                f"The sparse column {label!r} contains NaN, its fill value. If its gaps stand for "
                "zeros, call fillna(0) on the frame."
            )
        else:
            places, stored = np.arange(len(array), dtype=np.intp), np.asarray(array)
        if stored.dtype.kind not in "biuf" and len(stored):
            stored = convert(stored)
        rows.append(places[stored != 0])
        values.append(stored[stored != 0].astype(np.float64))
    bounds = np.cumsum([0, *map(len, rows)], dtype=np.intp)
    return sparse.csc_matrix((np.concatenate(values), np.concatenate(rows), bounds), frame.shape)


def _has_nan_fill(array: Any) -> bool:
    return isinstance(fill := getattr(array, "fill_value", None), Real) and fill != fill


def _has_nan_for_zero(arrays: list) -> bool:
    """Whether these look like the columns of `from_spmatrix`, which pandas 3.0 fills with NaN.

    Columns with missing values differ only in that they store their zeros, and have few gaps.
    """
    if not all(_has_nan_fill(array) and array.sp_values.all() for array in arrays):
        return False
    made = get_pandas().DataFrame.sparse.from_spmatrix(sparse.csc_matrix((1, 1)))
    return _has_nan_fill(made[0].array) and np.mean([array.density for array in arrays]) < 0.9
