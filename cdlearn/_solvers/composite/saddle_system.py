"""The equations of an interior-point step, factored on whichever side of A costs less.

    v / weights + A @ x = rows,        ridge * w - A.T @ v = columns,

where x is w and then any intercept, which has a column of ones in A and no ridge.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._caching import cached_property
from ..._kernels.data.scans import inner
from ..._types import Floats
from .. import costs
from ..linalg.factors import DAMPING
from ..linalg.linear_maps import Columns
from ..linalg.newton_system import factored
from ..linalg.sparse_factor import ENTRY_BYTES, SparseFactor

# From `rows` and `columns` to x and v.
Solver = Callable[[Floats, Floats], tuple[Floats, Floats]]


class SaddleSystem:
    """One A and ridge, for many weights. The `cost` of a factor is infinite if it has no room.

    On the side of the rows, rounding adds to 1 / weights. It may add up to `most_error`.
    """

    def __init__(self, columns: Columns, ridge: float, most_error: float) -> None:
        self.columns, self._ridge, design = columns, ridge, columns.design
        self.ridges = np.where(np.arange(columns.size) < len(design), ridge, 0.0)
        source, n, self._sparse = design.source, columns.n_rows, None
        if source.has_gaps and ENTRY_BYTES * design.n_entries <= source.cache_bytes:
            self._sparse = SparseFactor(columns)
            by_columns = self._sparse.cost
        else:
            by_columns = costs.gram(design) + costs.factor(columns.size)
        is_accurate = DAMPING * design.squared_norms.sum() / n < ridge * most_error
        by_rows = costs.factor(n) if is_accurate and n <= source.gram_capacity else math.inf
        self.cost = min(by_columns, by_rows)
        self._is_by_rows = self.cost == by_rows

    def factor(self, weights: Floats) -> Solver:
        return self._by_rows(weights) if self._is_by_rows else self._by_columns(weights)

    def _by_columns(self, weights: Floats) -> Solver:
        A = self.columns
        if self._sparse is None:
            matrix = A.gram(weights)
            np.fill_diagonal(matrix, matrix.diagonal() + self.ridges)
            invert = factored(matrix, A.n_threads)
        else:
            invert = self._sparse.factor(weights, self.ridges)

        def solve(rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
            x = invert(A.products(weights * rows) + columns)
            return x, weights * (rows - A.combine(x))

        return solve

    @cached_property
    def _row_gram(self) -> Floats:
        return self.columns.row_gram(np.full(self.columns.n_features, 1 / self._ridge))

    def _by_rows(self, weights: Floats) -> Solver:
        A, p, matrix = self.columns, self.columns.n_features, self._row_gram.copy()
        np.fill_diagonal(matrix, matrix.diagonal() + 1 / np.maximum(weights, 1e-200))
        invert = factored(matrix, A.n_threads)
        level = invert(ones := np.ones(len(weights)))

        def solve(rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
            v, x = invert(rows - A.combine(columns[:p] / self._ridge)), np.empty(A.size)
            if A.size > p:
                x[p] = (v.sum() + columns[p]) / inner(level, ones)
                v -= x[p] * level
            x[:p] = (A.products(v) + columns)[:p] / self._ridge
            return x, v

        return solve
