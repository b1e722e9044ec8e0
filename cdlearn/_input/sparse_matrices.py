"""The gate's sparse half: SciPy trusts a matrix's indices, so they are checked first."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._data.kinds import as_scipy
from .._kernels.data.storage import Vectors, from_compressed
from .._kernels.data.structure import Structure, inspect
from .._types import Data, Mask
from .containers import FLOATS


def read_sparse(X: Data, by_columns: bool, n_threads: int) -> tuple[Vectors, bool]:
    """X's vectors, and whether they are columns; as `by_columns` says, if there is a choice."""
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(
            f"X must be 2-D with at least one sample and one feature; got shape {X.shape}."
        )
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported: X is complex.")
    if X.format not in ("csr", "csc"):
        X = _compress(X, by_columns)
    by_columns = X.format == "csc"
    length, n_vectors = X.shape if by_columns else X.shape[::-1]
    indptr = _check_indptr(X, n_vectors)
    is_int32 = X.indices.dtype == np.int32 and max(X.shape) < 2**31
    indices = np.require(X.indices, np.int32 if is_int32 else np.int64, ("C", "A"))

    structure = inspect(indices, indptr, length, n_threads)
    if structure == Structure.OUT_OF_RANGE:
        raise _corrupt(f"its indices must lie in [0, {length})")
    values = X.data
    if structure == Structure.DUPLICATED:
        X = type(X)((values, indices, indptr), shape=X.shape, copy=True)
        X.sum_duplicates()
        values, indices, indptr = X.data, X.indices, X.indptr
    values = np.require(values, values.dtype if values.dtype in FLOATS else np.float64, ("C", "A"))
    is_sorted = structure != Structure.UNSORTED
    return from_compressed(values, indices, indptr, length, is_sorted), by_columns


def read_sparse_columns(y: Data) -> Any:
    """A sparse y as a sound CSC matrix of floats."""
    try:
        return as_scipy(*read_sparse(y, by_columns=True, n_threads=1)).tocsc()
    except ValueError as error:
        raise ValueError(str(error).replace("X ", "y ", 1)) from None


def with_gaps_filled(X: Any, columns: Mask) -> Any:
    """A copy in which the chosen columns store every row.

    The filler is the smallest float there is, since a stored zero would still count as a gap.
    """
    X = X.tocoo()
    row, column = (a.ravel() for a in np.meshgrid(np.arange(X.shape[0]), np.flatnonzero(columns)))
    values = np.concatenate([X.data, np.full(len(row), np.finfo(X.dtype).smallest_subnormal)])
    places = (np.concatenate([X.row, row]), np.concatenate([X.col, column]))
    return sparse.coo_matrix((values, places), shape=X.shape)


def _corrupt(reason: str) -> ValueError:
    return ValueError(f"X is a corrupt sparse matrix: {reason}.")


def _check_indptr(X: Any, n_vectors: int) -> Any:
    indptr, indices = X.indptr, X.indices
    if indptr.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        raise _corrupt("its indices and indptr must be integers")
    if indptr.shape != (n_vectors + 1,):
        raise _corrupt(f"its indptr must have {n_vectors + 1} entries, not {indptr.size}")
    indptr = np.require(indptr, np.intp, ("C", "A"))
    if indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise _corrupt("its indptr must start at 0 and never fall")
    entries = X.data.shape[:1] if X.format == "bsr" else X.data.shape
    if indices.ndim != 1 or entries != indices.shape or indptr[-1] > len(indices):
        raise _corrupt("its data, indices and indptr disagree on the number of entries")
    return indptr


def _check_range(indices: Any, size: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise _corrupt(f"its indices must lie in [0, {size})")


def _check_blocks(X: Any) -> None:
    if X.data.ndim != 3 or 0 in X.blocksize or np.remainder(X.shape, X.blocksize).any():
        raise _corrupt("its blocks do not tile its shape")
    indptr = _check_indptr(X, X.shape[0] // X.blocksize[0])
    _check_range(X.indices[: indptr[-1]], X.shape[1] // X.blocksize[1])


def _check_lists(X: Any) -> None:
    if len(X.rows) != X.shape[0] or list(map(len, X.rows)) != list(map(len, X.data)):
        raise _corrupt("its rows, data and shape disagree in length")
    _check_range(np.array([end(row) for row in X.rows if row for end in (min, max)]), X.shape[1])


def _check_diagonals(X: Any) -> None:
    if X.data.ndim != 2 or X.offsets.shape != X.data.shape[:1]:
        raise _corrupt("it must have one offset for each diagonal")


def _compress(X: Any, by_columns: bool) -> Any:
    if check := {"bsr": _check_blocks, "lil": _check_lists, "dia": _check_diagonals}.get(X.format):
        check(X)
    X = X.tocoo()
    for indices, size in zip((X.row, X.col), X.shape, strict=True):
        if indices.shape != X.data.shape:
            raise _corrupt("its data and indices disagree on the number of entries")
        _check_range(indices, size)
    return X.tocsc() if by_columns else X.tocsr()
