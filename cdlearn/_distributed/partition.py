"""One partition's rows as a worker sees them: centred and weighted as in the whole data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from scipy import sparse
from sklearn.utils.extmath import safe_sparse_dot

from .._caching import cached_property
from .._data.design import Centring, Design, Source
from .._kernels.data.block_products import as_block
from .._kernels.data.scans import Term, across, along, inner
from .._kernels.data.storage import Vectors, from_compressed, from_dense
from .._solvers.least_squares.problem import LIGHTEST_WEIGHT
from .._types import EPSILON, Floats, Indices

# The most entries of dense rows that are centred at once for a matrix product: 16 MB.
PIECE = 2**21


@dataclass(frozen=True)
class Block:
    """The rows of a partition that passed the input gate and have a weight.

    X is in C order, or canonical CSR. `y` is a regressor's targets, or places in `classes`.
    """

    X: Any
    y: Any
    weights: Floats
    classes: Any = None
    offset: Floats | None = None

    def __sizeof__(self) -> int:
        """What Dask goes by when it spills to disk."""
        X = self.X
        arrays = [X.data, X.indices, X.indptr] if sparse.issparse(X) else [X]
        return sum(map(sizeof, [*arrays, self.y, self.weights, self.offset]))

    def without_weightless_rows(self) -> Block:
        if len(kept := np.flatnonzero(self.weights)) == len(self.weights):
            return self
        offset = None if self.offset is None else self.offset[kept]
        return Block(self.X[kept], self.y[kept], self.weights[kept], self.classes, offset)

    def with_class_weights(self, all_classes: Any, factors: Floats) -> Block:
        weights = self.weights * factors[np.searchsorted(all_classes, self.classes)][self.y]
        return replace(self, weights=weights).without_weightless_rows()


@dataclass(frozen=True)
class Normalisation:
    """What a partition must know of the whole data.

    `centred_explicitly` lists the columns whose mean is so large beside their spread that it
    must be subtracted from each value, even if they are sparse.
    """

    offset: Floats
    centred_explicitly: Indices
    target_means: Floats
    mean_weight: float
    classes: Any
    n_threads: int


def stored_rows(X: Any) -> Vectors:
    if not sparse.issparse(X):
        return from_dense(X)
    return from_compressed(X.data, X.indices, X.indptr, X.shape[1], X.has_sorted_indices)


class Partition:
    """Some rows of A, the centred X. `number` is their place among the partitions."""

    def __init__(self, block: Block, whole: Normalisation, number: int) -> None:
        self._block, self._whole, self.number = block, whole, number
        self._n_threads, self.n_features = whole.n_threads, block.X.shape[1]
        # The known term of each row's linear predictor.
        self.offset = np.zeros(len(block.weights)) if block.offset is None else block.offset
        X, offset = block.X, whole.offset
        self._X = X
        # The part of the offset that the stored values still hold.
        self._mean: Floats | None = None
        if not offset.any():
            self._stored = stored_rows(X)
        elif not sparse.issparse(X):
            self._stored = stored_rows(X).replace(position_shift=offset)
        else:
            shift = np.zeros(len(offset))
            shift[whole.centred_explicitly] = offset[whole.centred_explicitly]
            if shift.any():
                ones = sparse.csr_matrix(np.ones((X.shape[0], 1)))
                X = sparse.csr_matrix(X) - ones @ sparse.csr_matrix(shift)
            self._X, self._stored, self._mean = X, stored_rows(X), offset - shift

    @cached_property
    def weights(self) -> Floats:
        """Their mean over all partitions is one."""
        return np.maximum(self._block.weights / self._whole.mean_weight, LIGHTEST_WEIGHT)

    def target(self, k: int) -> Floats:
        """A regressor's centred target k; or +1 for a classifier's class k, and -1 for the rest."""
        y, classes = self._block.y, self._block.classes
        if classes is not None:
            return np.where(classes == self._whole.classes[k], 1.0, -1.0)[y]
        return y.reshape(len(y), -1)[:, k] - self._whole.target_means[k]

    def scores(self, coef: Floats) -> Floats:
        """A @ coef"""
        if not coef.any():
            return np.zeros(self._stored.n_vectors)
        scores = along(self._stored, coef, self._n_threads)
        return scores if self._mean is None else scores - inner(self._mean, coef)

    def combine(self, u: Floats) -> Floats:
        """A.T @ u"""
        total = across(self._stored, u, self._n_threads)
        return total if self._mean is None else total - u.sum() * self._mean

    def _pieces(self, width: int) -> Iterator[tuple[slice, Any]]:
        """Runs of rows as matrices, which still hold `_mean`. Dense ones are copied as needed."""
        if sparse.issparse(self._X):
            yield slice(None), self._X
            return
        step = max(PIECE // max(width, self.n_features), 1)
        for first in range(0, len(self._X), step):
            rows = slice(first, first + step)
            yield rows, self._X[rows] - self._whole.offset

    def _times(self, matrix: Floats, transposed: bool) -> Floats:
        source = Source(self._stored, False, None, self._n_threads)
        return source.times(as_block(matrix, np.float64), transposed)[:, : matrix.shape[1]]

    def block_scores(self, coefs: Floats) -> Floats:
        """(A @ coefs).T"""
        if coefs.shape[1] == 1:
            return self.scores(coefs[:, 0])[None]
        scores = self._times(coefs, False)
        return (scores if self._mean is None else scores - self._mean @ coefs).T.copy()

    def block_combine(self, u: Floats) -> Floats:
        """A.T @ u.T"""
        if len(u) == 1:
            return self.combine(u[0])[:, None]
        # A task reads its rows once, so a copy of sparse ones by columns would not pay.
        total = self._X.T @ u.T if sparse.issparse(self._X) else self._times(u.T, True)
        return total if self._mean is None else total - np.outer(self._mean, u.sum(axis=1))

    def scaled_gram(self, ids: Indices, outputs: Indices, factors: Floats) -> Floats:
        """B.T @ B, where B has the columns A[:, ids] * factors[outputs].T, and then factors.T."""
        m = len(ids)
        gram = np.zeros((m + len(factors),) * 2)
        gram[m:, m:] = factors @ factors.T
        for rows, X in self._pieces(m) if m else ():
            if sparse.issparse(X):
                B = sparse.coo_matrix(X[:, ids], dtype=np.float64)
                B.data = B.data * factors[outputs[B.col], B.row]
            else:
                B = X[:, ids] * factors[outputs, rows].T
            gram[:m, :m] += safe_sparse_dot(B.T, B, dense_output=True)
            gram[:m, m:] += B.T @ factors.T[rows]
        gram[m:, :m] = gram[:m, m:].T
        if self._mean is not None:
            gram[:m] -= self._mean[ids, None] * gram[m + outputs]
            gram[:, :m] -= self._mean[ids] * gram[:, m + outputs]
        return gram

    def gram(self, ids: Indices, metric: Floats) -> Floats:
        """B.T @ diag(metric) @ B, where B is these columns of A and then a column of ones."""
        if not len(ids):
            return np.full((1, 1), metric.sum())
        sums, squares = across(self._stored, metric, self._n_threads, Term.MOMENTS).T
        columns = Design(Source(self._stored, True, metric, self._n_threads), squares, None)
        gram = np.empty((len(ids) + 1, len(ids) + 1))
        gram[:-1, :-1] = columns.take(ids).gram()
        gram[-1] = gram[:, -1] = np.append(sums[ids], metric.sum())
        if self._mean is not None:
            mean = self._mean[ids]
            gram[:-1] -= np.outer(mean, gram[-1])
            gram[:, :-1] -= np.outer(gram[:, -1], mean)
        return gram

    @cached_property
    def rows(self) -> Design:
        """The design for a sweep. No norm is zero, so that empty rows are updated too."""
        squared_norms = along(self._stored, None, self._n_threads, Term.MOMENTS)[:, 1].copy()
        centring, least = None, max(EPSILON * squared_norms.max(), 1e-100)
        if (mean := self._mean) is not None:
            overlap, square = along(self._stored, mean, self._n_threads), inner(mean, mean)
            centring = Centring(np.ones(len(squared_norms)), overlap, mean, square)
            squared_norms = squared_norms - 2 * overlap + square
            least += 64 * EPSILON * square
        source = Source(self._stored, False, None, self._n_threads)
        return Design(source, np.maximum(squared_norms, least), centring)
