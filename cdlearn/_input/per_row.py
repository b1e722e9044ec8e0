"""Values with an entry for each row. As in scikit-learn, they go by position and not by index."""

from __future__ import annotations

from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from .._types import Data
from .containers import as_array, is_dask, refuse_masked
from .frames import column, column_names


def read_columns(values: Data, name: str) -> list[Any]:
    """Each column in a type of its own: of a vector, a matrix, a frame, records or tuples."""
    if is_dask(values):
        raise ValueError(f"{name} is a Dask collection, but X is not. Call compute() on it.")
    if names := column_names(values):
        return [narrowed(as_array(column(values, j), name)) for j in range(len(names))]
    if isinstance(values, list | tuple):
        refuse_masked(values, name)
        # Beside a string, NumPy would spell out a number or a NaN.
        values = np.array(values, dtype=object)
    array = as_array(values, name)
    if array.dtype == object and array.ndim == 1 and len(array) and isinstance(array[0], tuple):
        array = np.array(array.tolist(), dtype=object)
    if array.dtype.names:
        return [narrowed(array[field]) for field in array.dtype.names]
    return [narrowed(each) for each in (array.T if array.ndim == 2 and array.size else [array])]


def narrowed(array: Any) -> Any:
    """Objects that are all flags, all numbers or all durations, in NumPy's type for those.

    A column of a frame stays of object type after its missing values have been dropped.
    """
    if array.dtype != object or array.size == 0 or isinstance(array.flat[0], str):
        return array
    kinds = set(map(type, array.flat))
    if all(issubclass(kind, timedelta) for kind in kinds):
        return array.astype("timedelta64[us]")
    is_plain = all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds)
    return np.array(array.tolist()) if is_plain else array


def has_missing(labels: Any) -> bool:
    """Whether any is None, NaN, NaT or pandas.NA."""
    if labels.dtype != object:
        return bool((labels != labels).any())
    try:
        return bool(np.any(np.equal(labels, np.array(None)) | np.not_equal(labels, labels)))
    except TypeError:
        # pandas.NA has no truth value.
        return True


def read_row_labels(values: Data, name: str, size: int, item: str = "sample") -> Any:
    """One label for each item, all of which can be sorted. Several columns give tuples."""
    labels, *others = columns = read_columns(values, name)
    if labels.shape != (size,):
        raise ValueError(
            f"{name} must have one label for each {item}, shape ({size},); "
            f"got shape {labels.shape}."
        )
    if any(map(has_missing, columns)):
        raise ValueError(f"{name} has missing labels, such as None or NaN.")
    if others:
        labels = np.fromiter(zip(*map(comparable, columns), strict=True), object, size)
    try:
        distinct = sorted(set(labels)) if labels.dtype == object else ()
    except TypeError as error:
        raise ValueError(f"{name} has labels of kinds that cannot be compared: {error}.") from error
    # NumPy sorts its own strings much faster than objects.
    return labels.astype(str) if distinct and isinstance(distinct[0], str) else labels


def plain_labels(y: Data) -> Data:
    """y for scikit-learn's metrics and splitters, which take no numbers or flags of object type."""
    if is_dask(y):
        return y
    labels = column(y, 0) if len(column_names(y) or ()) == 1 else y
    is_objects = str(getattr(labels, "dtype", "")).lower() in ("object", "category")
    return narrowed(np.asarray(y)) if is_objects and np.ndim(labels) == 1 else y


def comparable(labels: Any) -> list:
    """Python values, which are equal for the same date or duration in any unit or class."""
    if labels.dtype.kind in "mM":
        return labels.astype(f"{labels.dtype.kind}8[us]").tolist()
    return list(map(_comparable, labels)) if labels.dtype == object else labels.tolist()


def _comparable(label: Any) -> Any:
    if isinstance(label, datetime) and label.tzinfo is not None:
        label = label.astimezone(timezone.utc).replace(tzinfo=None)
    if isinstance(label, date | np.datetime64):
        return np.array(label, "datetime64[us]").item()
    return np.timedelta64(label, "us").item() if isinstance(label, np.timedelta64) else label
