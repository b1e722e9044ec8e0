"""The columns of pandas and polars frames and of Arrow tables: their names, types and storage."""

from __future__ import annotations

import sys
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Data

# How the three libraries begin the names of these types, in lower case.
CATEGORIES = ("categor", "enum", "dictionary")
TEXT = ("str", "large_string", "object")
TIMES = ("date", "time", "duration", "period")
SPARSE = ("sparse",)


def column_names(frame: Data) -> list | None:
    """Whatever their type is. None if this is no frame."""
    for attribute in "column_names", "columns":
        # Asked of the type, since a pandas object also offers its labels as attributes.
        if hasattr(type(frame), attribute):
            return list(getattr(frame, attribute))
    return None


def column(frame: Any, j: int) -> Data:
    if hasattr(frame, "iloc"):
        return frame.iloc[:, j]
    return frame.to_series(j) if hasattr(frame, "to_series") else frame.column(j)


def columns_of_type(frame: Data, kinds: tuple[str, ...]) -> list[int]:
    """The places of the columns whose type's name begins with one of `kinds`."""
    if hasattr(type(frame), "column_names"):
        types = frame.schema.types
    else:
        types = list(getattr(frame, "dtypes", ())) if hasattr(type(frame), "columns") else []
    found = {dtype for dtype in set(types) if str(dtype).lower().startswith(kinds)}
    return [j for j, dtype in enumerate(types) if dtype in found] if found else []


def refuse_categories(X: Data) -> None:
    """Levels that look like numbers would be converted, and fitted with one slope."""
    suspects = columns_of_type(X, CATEGORIES + TEXT)
    categorical = set(columns_of_type(X, CATEGORIES)) if suspects else ()
    for j in suspects:
        if j in categorical or all(map(_is_code, np.asarray(column(X, j)))):
            raise ValueError(
                f"Column {(column_names(X) or ())[j]!r} of X holds categories, or whole numbers as "
                "text. Encode it first, as by OneHotEncoder; or, if its values are quantities, "
                "cast it to float."
            )


def _is_code(value: object) -> bool:
    return isinstance(value, str) and value.strip().lstrip("-").isdigit()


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
    made = sys.modules["pandas"].DataFrame.sparse.from_spmatrix(sparse.csc_matrix((1, 1)))
    return _has_nan_fill(made[0].array) and np.mean([array.density for array in arrays]) < 0.9
