"""One partition's rows as a worker sees them: centred and weighted as in the whole data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from scipy import sparse
from sklearn.utils.extmath import safe_sparse_dot

from .._caching import cached_property
from .._data.design import Centring, Design
from .._data.kinds import kind_of, stored_rows
from .._kernels.data.scans import Term, inner
from .._solvers.least_squares.problem import LIGHTEST_WEIGHT
from .._types import EPSILON, Floats, Indices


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
        parts = stored_rows(self.X).parts
        arrays = parts.values, parts.indices, parts.start, self.y, self.weights, self.offset
        return sum(map(sizeof, arrays))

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


class Partition:
    """Some rows of A, the centred X. `number` is their place among the partitions."""

    def __init__(self, block: Block, whole: Normalisation, number: int) -> None:
        self._block, self._whole, self.number = block, whole, number
        self.n_features = block.X.shape[1]
        # The known term of each row's linear predictor.
        self.offset = np.zeros(len(block.weights)) if block.offset is None else block.offset
        stored, n_rows = stored_rows(block.X), len(block.weights)
        kind = kind_of(stored)
        # The part of the offset that the stored values still hold.
        self._mean: Floats | None = None
        if whole.offset.any() and not kind.has_gaps:
            stored = stored.replace(position_shift=whole.offset)
        elif whole.offset.any():
            shift = np.zeros(self.n_features)
            shift[whole.centred_explicitly] = whole.offset[whole.centred_explicitly]
            if shift.any():
                ones = sparse.csr_matrix(np.ones((n_rows, 1)))
                stored = stored_rows(sparse.csr_matrix(block.X) - ones @ sparse.csr_matrix(shift))
            self._mean = whole.offset - shift
        # Most tasks only multiply, so norms and overlaps are left at zero for `rows` to measure.
        unknown, centring = np.zeros(n_rows), None
        if self._mean is not None:
            centring = Centring(np.ones(n_rows), unknown, self._mean, inner(self._mean, self._mean))
        source = kind(stored, False, None, whole.n_threads, is_short_lived=True)
        self.design = Design(source, unknown, centring)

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
        return self.design.products(coef) if coef.any() else np.zeros(len(self.design))

    def combine(self, u: Floats) -> Floats:
        """A.T @ u"""
        return self.design.combine(u)

    def block_scores(self, coefs: Floats) -> Floats:
        """(A @ coefs).T"""
        if coefs.shape[1] == 1:
            return self.scores(coefs[:, 0])[None]
        return np.ascontiguousarray(self.design.products_with_each(coefs.T))

    def block_combine(self, u: Floats) -> Floats:
        """A.T @ u.T"""
        return self.combine(u[0])[:, None] if len(u) == 1 else self.design.combine_each(u).T

    def scaled_gram(self, ids: Indices, outputs: Indices, factors: Floats) -> Floats:
        """B.T @ B, where B has the columns A[:, ids] * factors[outputs].T, and then factors.T."""
        m = len(ids)
        gram = np.zeros((m + len(factors),) * 2)
        gram[m:, m:] = factors @ factors.T
        for rows, B in self.design.source.scaled_pieces(ids, factors, outputs) if m else ():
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
        source = self.design.source.afresh(transposed=True, metric=metric)
        sums, squares = source.sums(metric, Term.MOMENTS).T
        gram = np.empty((len(ids) + 1, len(ids) + 1))
        gram[:-1, :-1] = Design(source, squares, None).take(ids).gram()
        gram[-1] = gram[:, -1] = np.append(sums[ids], metric.sum())
        if self._mean is not None:
            mean = self._mean[ids]
            gram[:-1] -= np.outer(mean, gram[-1])
            gram[:, :-1] -= np.outer(gram[:, -1], mean)
        return gram

    @cached_property
    def rows(self) -> Design:
        """The design for a sweep. No norm is zero, so that empty rows are updated too."""
        source, centring = self.design.source, self.design.centring
        squared_norms = source.sums(None, Term.MOMENTS)[:, 1].copy()
        least = max(EPSILON * squared_norms.max(), 1e-100)
        if centring is not None:
            overlap, square = source.sums(self._mean, Term.VALUES), centring.direction_square
            centring = replace(centring, measured_overlap=overlap)
            squared_norms = squared_norms - 2 * overlap + square
            least += 64 * EPSILON * square
        return Design(source, np.maximum(squared_norms, least), centring)
