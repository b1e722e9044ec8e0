"""The rows of a cross-validation's folds."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Data, Indices


def rows_of(values: Data, rows: Indices) -> Data:
    """Some rows of an array, a checked sparse matrix or a pandas object, in the same layout."""
    if values is None or np.isscalar(values):
        return values
    if hasattr(values, "iloc"):
        # pandas cannot take rows in a foreign byte order, and NumPy can.
        with suppress(ValueError):
            return values.iloc[rows]
    if sparse.issparse(values):
        return values[rows]
    values = np.asarray(values)
    if values.ndim == 2 and values.flags.f_contiguous:
        return values.T.take(rows, axis=1).T
    return values[rows]


def read_splits(splits: Iterable[tuple[Any, Any]], n_samples: int) -> list[tuple[Indices, Indices]]:
    """A splitter's pairs of indices or masks, as row numbers."""
    every = np.arange(n_samples, dtype=np.intp)
    try:
        pairs = [(every[np.asarray(train)], every[np.asarray(test)]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not index the rows of X: {error}.") from error
    if not pairs or not all(len(train) and len(test) for train, test in pairs):
        raise ValueError("cv gave no split, or one with no training or no test rows.")
    return pairs
