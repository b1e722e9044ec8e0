"""X @ coef.T, for any storage of either. Nothing is cached, so an edit of `coef_` always shows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from .._data.coded import CodedMatrix
from .._kernels.data.block_products import as_block, dense_product
from .._kernels.data.columns import add_scores
from .._kernels.data.scans import across, along
from .._kernels.data.storage import Vectors
from .._solvers.costs import BLOCK_ENTRIES, FEW_ENTRIES
from .._types import Floats
from .containers import FLOATS

# With fewer rows, copying the coefficients into a padded block costs more than their product.
FEWEST_BLOCK_ROWS = 200


def suits_one_pass(matrix: Any, coef: Any) -> bool:
    """Whether `scores_in_one_pass` takes this array or SciPy matrix as it is, and would pay."""
    if type(coef) is not np.ndarray or coef.dtype not in FLOATS or coef.ndim not in (1, 2):
        return False
    if matrix.ndim != 2 or coef.shape[-1] != matrix.shape[1] or matrix.dtype not in FLOATS:
        return False
    has_one_output = coef.size == matrix.shape[1]
    if sparse.issparse(matrix):
        is_compressed = matrix.format in ("csr", "csc")
        return has_one_output and is_compressed and matrix.data.size > coef.size
    is_worthwhile = has_one_output or len(matrix) >= FEWEST_BLOCK_ROWS
    return is_worthwhile and matrix.size > FEW_ENTRIES and matrix.flags.forc


def scores_in_one_pass(stored: Vectors, by_columns: bool, coef: Floats, n_threads: int) -> Floats:
    """X @ coef.T. If any value of X is not finite, some score is not, so X needs no other check.

    After a product by BLAS, its threads would spin against those of the next fit.
    """
    dtype, rows = np.result_type(stored.parts.values, coef), np.atleast_2d(coef)
    if len(rows) > 1:
        block = dense_product(stored, by_columns, as_block(rows.T, dtype), n_threads)
        return np.ascontiguousarray(block[:, : len(rows)])
    weights = np.array(rows[0], np.float64)
    scores = (across if by_columns else along)(stored, weights, n_threads)
    if by_columns and len(skipped := np.flatnonzero(weights == 0)):
        # Zero times a value is zero, unless the value is not finite.
        scores += along(stored.take(skipped), np.zeros(len(scores)), n_threads).sum()
    return scores.astype(dtype, copy=False).reshape(-1, *coef.shape[:-1])


def products(matrix: Any, coef: Any) -> Floats:
    """A sparse `matrix` costs its non-zeros times the outputs, however many columns it has."""
    if isinstance(matrix, CodedMatrix):
        return matrix @ coef.T
    if sparse.issparse(matrix):
        if matrix.nnz < matrix.shape[1] and not _is_read_in_place(coef, matrix):
            if sparse.issparse(coef):
                return _look_up_scores(matrix.tocsr(), coef)
            matrix, coef = _on_stored_columns(matrix.tocsr(), coef)
        scores = matrix @ coef.T
        return scores.toarray() if sparse.issparse(scores) else scores
    if sparse.issparse(coef):
        # SciPy makes a transposed copy of what it multiplies.
        blocks = gen_batches(len(matrix), BLOCK_ENTRIES // matrix.shape[1] + 1)
        return np.concatenate([matrix[rows] @ coef.T for rows in blocks])
    if matrix.itemsize >= coef.itemsize or matrix.size <= BLOCK_ENTRIES:
        return matrix @ coef.T
    used: Any = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
    used = used if 4 * len(used) < matrix.shape[1] else slice(None)
    coef = coef[..., used]
    blocks = gen_batches(len(matrix), BLOCK_ENTRIES // (coef.shape[-1] + 1) + 1)
    return np.concatenate([matrix[rows, used] @ coef.T for rows in blocks])


def _is_read_in_place(coef: Any, matrix: Any) -> bool:
    """Whether SciPy multiplies the sparse matrix by coef.T with no copy of that."""
    if sparse.issparse(coef):
        return coef.format == "csc"
    return coef.flags.f_contiguous and coef.itemsize >= matrix.dtype.itemsize


def _on_stored_columns(matrix: Any, coef: Any) -> tuple[Any, Any]:
    """Both, cut down to the columns in which the CSR matrix has entries."""
    used, places = np.unique(matrix.indices[: matrix.nnz], return_inverse=True)
    parts = matrix.data[: matrix.nnz], places, matrix.indptr
    matrix = sparse.csr_matrix(parts, shape=(matrix.shape[0], len(used)))
    return matrix, coef.T[used].T


def _look_up_scores(matrix: Any, coef: Any) -> Floats:
    """For a CSR matrix and sparse coefficients."""
    coef = coef.tocsr()
    if not coef.has_canonical_format:
        coef = coef.tocoo().tocsr()
    indices, indptr = np.ascontiguousarray(coef.indices), coef.indptr.astype(np.intp)
    values = np.ascontiguousarray(coef.data, np.result_type(coef.dtype, np.float32))
    is_within = len(indptr) == coef.shape[0] + 1 and indptr[-1] <= min(len(indices), len(values))
    if not is_within or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
        raise ValueError("coef_ is a corrupt sparse matrix: its indptr does not fit its indices.")
    order = matrix.indices[: matrix.nnz].argsort(kind="stable")
    columns = matrix.indices[order].astype(indices.dtype)
    rows = matrix.indptr.searchsorted(order, side="right") - 1
    scores = np.zeros((matrix.shape[0], coef.shape[0]))
    add_scores(indices, indptr, values, columns, rows, matrix.data[order].astype(float), scores)
    return scores
