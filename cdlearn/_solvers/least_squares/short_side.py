"""The matrix B = sqrt(v) * A or its transpose, as a direct solver reads it, and what that costs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._data.design import Design
from ..._kernels.data.blocks import dense_block, outer_products
from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats
from .problem import present_rows

# Rough nanoseconds. Only their ratios matter, to choose between methods.
DENSE_ENTRY, SPARSE_ENTRY, SPARSE_PAIR, DENSE_PRODUCT, PASS_OVERHEAD = 0.4, 1.0, 0.7, 0.03, 20_000
BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class Side:
    """A matrix M whose columns are the weighted columns of A, or its rows if `of_rows`."""

    data: Dataset
    of_rows: bool

    @classmethod
    def shorter(cls, data: Dataset) -> Side:
        return cls(data, int(present_rows(data).sum()) < data.n_features)

    def __len__(self) -> int:
        return self.data.n_samples if self.of_rows else self.data.n_features

    @property
    def length(self) -> int:
        return self.data.n_features if self.of_rows else self.data.n_samples

    @property
    def _design(self) -> Design:
        return self.data.rows if self.of_rows else self.data.columns

    @cached_property
    def sqrt_weights(self) -> Floats:
        weights = 1.0 if self.data.weights is None else self.data.weights
        return np.sqrt(weights * present_rows(self.data))

    @cached_property
    def norms(self) -> Floats:
        """The norms of the columns of M."""
        return self._design.norms * (self.sqrt_weights if self.of_rows else 1)

    @cached_property
    def noise(self) -> Floats:
        """How far rounding can move each column of M: in the data as given, and in long sums."""
        data = self.data
        offset = np.abs(data.offset) * (data.columns.squared_norms > 0)
        if self.of_rows:
            offset = math.sqrt(inner(offset, offset)) * self.sqrt_weights
        size = max(data.n_samples, data.n_features, 16)
        return EPSILON * (size * self.norms + 4 * math.sqrt(data.n_samples) * offset)

    @cached_property
    def pass_cost(self) -> float:
        stored = self._design.source.stored
        return stored.n_stored * (DENSE_ENTRY if stored.is_dense else SPARSE_ENTRY) + PASS_OVERHEAD

    @cached_property
    def cost(self) -> float:
        """Of forming and factoring the Gram matrix; infinite if that exceeds the cache budget."""
        source, size = self._design.source, len(self)
        if size > source.gram_capacity:
            return math.inf
        if source.stored.is_dense:
            gram = DENSE_PRODUCT * source.stored.n_stored * size / 2
        elif not source.transposed:
            gram = SPARSE_ENTRY * source.stored.n_stored * size / 8
        else:
            counts = (source.stored.parts.stop - source.stored.parts.start).astype(float)
            gram = SPARSE_PAIR * inner(counts, counts) / 2
        return gram + 2 * DENSE_PRODUCT * size**3 / 6 + 3 * size**2

    def gram(self) -> Floats:
        """M.T @ M in a new C-ordered array, of which only the lower triangle is sure to be set."""
        design = self._design
        source, centring = design.source, design.centring
        if design.is_dense or not source.transposed:
            gram = design.gram().copy()
        else:
            gram = outer_products(source.stored, source.metric, design.n_threads)
            if centring is not None:
                beyond = centring.overlap - centring.direction_square * centring.multiple
                gram -= np.outer(centring.multiple, beyond)
                gram -= np.outer(centring.overlap, centring.multiple)
        if self.of_rows and self.data.weights is not None:
            gram *= self.sqrt_weights
            gram *= self.sqrt_weights[:, None]
        # What is left of an empty vector after centring is rounding.
        empty = np.flatnonzero(self.norms == 0)
        gram[empty] = gram[:, empty] = 0
        np.fill_diagonal(gram, self.norms**2)
        return gram

    def times(self, x: Floats) -> Floats:
        """M @ x"""
        if self.of_rows:
            return self._design.combine(self.sqrt_weights * x)
        return self.sqrt_weights * self._design.combine(x)

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """The rows of M, a few at a time, and which they are."""
        columns = self.data.columns
        height = max(BLOCK_ENTRIES // len(self), 1)
        for first in range(0, self.length, height):
            part, whole = range(first, min(first + height, self.length)), range(len(self))
            rows, features = (whole, part) if self.of_rows else (part, whole)
            if columns.source.transposed:
                block = dense_block(columns.source.stored, rows, features)
            else:
                block = dense_block(columns.source.stored, features, rows).T
            if columns.centring is not None:
                block -= columns.centring.multiple[features.start : features.stop]
            block *= self.sqrt_weights[rows.start : rows.stop, None]
            yield slice(part.start, part.stop), block.T if self.of_rows else block
