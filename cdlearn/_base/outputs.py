"""Many outputs in little memory: each is dense only while it is being fitted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from .._data.dataset import Dataset
from .._kernels.data.scans import inner
from .._solvers.costs import BLOCK_ENTRIES
from .._solvers.monitor import Solution
from .._types import Floats

Item = TypeVar("Item")


@dataclass
class OnDemand(Sequence[Item]):
    """[make(k) for k in range(size)], of which none is kept."""

    make: Callable[[int], Item]
    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, k: Any) -> Any:
        chosen = range(self.size)[k]
        return [self.make(i) for i in chosen] if isinstance(chosen, range) else self.make(chosen)


class SparseRow(NamedTuple):
    """The coefficients that pruning has left of one output."""

    values: Floats
    places: Any

    @classmethod
    def of(cls, coef: Floats, threshold: float) -> SparseRow:
        places = np.flatnonzero(np.abs(coef) > threshold)
        return cls(coef[places], places.astype(np.int32 if len(coef) < 2**31 else np.int64))


def pruned(solution: Solution, data: Dataset, threshold: float | None) -> Solution:
    """A regressor's solution with a `SparseRow` for x, and the same intercept on X as before."""
    if threshold is None:
        return solution
    dropped = np.where(np.abs(solution.x) > threshold, 0.0, solution.x)
    intercept = solution.intercept - inner(data.offset, dropped)
    row: Any = SparseRow.of(solution.x, threshold)
    return replace(solution, x=row, intercept=intercept)


def stacked(rows: Sequence[Any], n_features: int) -> Any:
    """An array of dense rows, or a CSR matrix of `SparseRow`s."""
    if not isinstance(rows[0], SparseRow):
        return np.array(rows) if len(rows) > 1 else rows[0][None]
    values, places = map(np.concatenate, zip(*rows, strict=True))
    bounds = np.cumsum([0, *(len(row.values) for row in rows)])
    matrix = sparse.csr_matrix((values, places, bounds), shape=(len(rows), n_features))
    # Otherwise the first prediction would look through it.
    matrix.has_canonical_format = True
    return matrix


def dense_rows(matrix: Any) -> Sequence[Floats]:
    """The rows of an array, or of a sparse matrix one at a time."""
    if not sparse.issparse(matrix):
        return matrix
    matrix = matrix.tocsr()

    def row(k: int) -> Floats:
        span = slice(*matrix.indptr[k : k + 2])
        sums = np.bincount(matrix.indices[span], matrix.data[span], matrix.shape[1])
        return sums.astype(np.float64, copy=False)

    return OnDemand(row, matrix.shape[0])


def in_batches(outputs: Sequence[int], data: Dataset) -> Iterable[Sequence[int]]:
    """A batch may be as large as the Gram matrix that it shares, so as to repay its factor."""
    side = min(data.n_samples, data.n_features)
    entries = max(BLOCK_ENTRIES, side**2 if 8 * side**2 <= data.cache_bytes // 4 else 0)
    size = max(entries // (data.n_samples + data.n_features), 2)
    return (outputs[first : first + size] for first in range(0, len(outputs), size))
