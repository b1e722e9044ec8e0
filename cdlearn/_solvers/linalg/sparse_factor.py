"""Cholesky factors of D + A.T @ W @ A for a sparse A, whose pattern is analysed once.

Columns with few neighbours, such as rare levels and words, are eliminated sparsely. What is left is
a dense core, which for one-hot data is often a small part of the whole.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ..._kernels.data.blocks import outer_products
from ..._kernels.data.storage import from_compressed
from ..._kernels.linalg.sparse_cholesky import (
    eliminate,
    minimum_degree,
    substitute_sparse,
    unpacked,
)
from ..._types import Floats
from .. import costs
from .factors import DAMPING
from .linear_maps import Columns
from .newton_system import Operator, factored

# A column that meets more than this share of the others is quicker to eliminate in the core.
DENSE_SHARE = 0.15
# The cache's bytes for each entry of the sparse part: its index and value, and a working copy.
ENTRY_BYTES = 48


class SparseFactor:
    """The order of elimination for these columns, which leaves `core_size` of them to the core.

    The `cost` of a factor is infinite if the cache has no room for it.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns, n, size = columns, columns.n_rows, columns.size
        matrix = sparse.csc_array(unpacked(columns.vectors), shape=(n, columns.n_features))
        if size > columns.n_features:
            matrix = sparse.hstack([matrix, sparse.csc_array(np.ones((n, 1)))], format="csc")
        rows, room = matrix.tocsr(), columns.design.source.cache_bytes // ENTRY_BYTES
        first, patterns, bounds = minimum_degree(rows, matrix, DENSE_SHARE, min(room, size**2))
        self.core_size = size - len(first)
        has_room = 8 * self.core_size**2 <= ENTRY_BYTES * (room - len(patterns))
        self.cost = costs.factor(self.core_size) if has_room else math.inf
        self._order = np.append(np.delete(np.arange(size), first), first[::-1])
        self._place = np.argsort(self._order)
        values = np.append(rows.data, np.zeros(len(patterns) - rows.nnz))
        stack = sparse.csr_array((values, self._place[patterns], bounds), (n + len(first), size))
        # Two transposes sort the indices in linear time.
        stack = stack.tocsc().tocsr()
        self._vectors = from_compressed(
            stack.data, stack.indices.astype(np.intp), bounds, size, True
        )
        self._lower = self._vectors.take(slice(n, None))

    def factor(self, weights: Floats, diagonal: Floats) -> Operator:
        """Solves with diag(diagonal) + A.T @ diag(weights) @ A, until the next call."""
        columns, core, n = self._columns, self.core_size, len(weights)
        diagonal = diagonal + DAMPING * columns.squares(weights)
        diagonal = np.where(diagonal > 0, diagonal, 1.0)[self._order]
        weights = np.append(weights, np.empty(self._lower.n_vectors))
        stop = eliminate(self._vectors, weights, diagonal, n)
        pivots = -weights[n:][::-1]
        solve_core: Operator = np.copy
        if core:
            in_core = self._vectors.replace(stop=stop, length=core)
            matrix = outer_products(in_core, weights, columns.n_threads)
            np.fill_diagonal(matrix, matrix.diagonal() + diagonal[:core])
            solve_core = factored(matrix, columns.n_threads)

        def solve(right: Floats) -> Floats:
            x = right[self._order]
            substitute_sparse(self._lower, x, True)
            x[:core] = solve_core(x[:core])
            x[core:] /= pivots
            substitute_sparse(self._lower, x, False)
            return x[self._place]

        return solve
