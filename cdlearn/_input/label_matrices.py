"""Labels as a matrix of zeros and ones, with a column for each, where a row may have several."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._types import Data
from .containers import as_floats, is_dask
from .per_row import narrowed
from .sparse_matrices import read_sparse_columns


def is_label_matrix(y: Data) -> bool:
    """Whether y has several columns."""
    if isinstance(y, list | tuple):
        return len(y) > 0 and np.ndim(y[0]) == 1 and len(y[0]) > 1
    shape: Any = getattr(y, "shape", ())
    return len(shape) == 2 and shape[1] > 1 and not is_dask(y)


def read_label_matrix(y: Data) -> tuple[Any, tuple[str, str]]:
    """The labels in CSC form, and the names of the container and type for predictions like y."""
    try:
        values = as_floats(y, "y", None)
    except ValueError as error:
        raise ValueError(_not_binary(f"it cannot be read as numbers ({error})")) from error
    labels = read_sparse_columns(values) if sparse.issparse(values) else sparse.csc_matrix(values)
    if len(others := labels.data[(labels.data != 0) & (labels.data != 1)]):
        raise ValueError(_not_binary(f"it holds {others[0]:g}"))
    if not sparse.issparse(values):
        dtype = narrowed(np.asarray(y[:1])).dtype
        return labels, ("ndarray", dtype.name if dtype.kind in "biuf" else "int64")
    container = "csr_array" if isinstance(y, sparse.sparray) else "csr_matrix"
    return labels, (container, y.dtype.name if sparse.issparse(y) else "int64")


def _not_binary(reason: str) -> str:
    return (
        f"y has several columns, so it must be a label matrix of 0 and 1, but {reason}. "
        "MultiLabelBinarizer makes one from sets of labels. For several targets that each have "
        "their own classes, use MultiOutputClassifier."
    )
