"""The symmetric matrices that add up to a Hessian."""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import along, inner
from ..._kernels.data.storage import from_dense
from ..._types import Floats
from .. import costs
from .linear_maps import LinearMap


class Curvature:
    """A symmetric matrix that acts on the first `size` entries of x."""

    size: int
    # Nanoseconds for a product.
    cost = 0.0

    def times(self, v: Floats) -> Floats:
        """Its product with a vector."""
        raise NotImplementedError

    def diagonal(self) -> Floats:
        """Its diagonal, or a guess that serves to precondition."""
        raise NotImplementedError

    def add_to(self, matrix: Floats) -> None:
        """Add at least its lower triangle."""
        raise NotImplementedError

    def sum_cost(self) -> float:
        """Nanoseconds for `add_to`, beyond the writing of its entries."""
        return 0.0

    def in_basis(self, basis: Floats) -> Floats:
        """basis.T @ self @ basis"""
        return basis.T @ np.array([self.times(column) for column in basis.T.copy()]).T


class Diagonal(Curvature):
    def __init__(self, entries: Floats) -> None:
        self._entries, self.size = entries, len(entries)

    def times(self, v: Floats) -> Floats:
        return self._entries * v

    def diagonal(self) -> Floats:
        return self._entries

    def add_to(self, matrix: Floats) -> None:
        matrix.flat[:: self.size + 1] = matrix.diagonal() + self._entries

    def in_basis(self, basis: Floats) -> Floats:
        return (basis.T * self._entries) @ basis


class Summed(Curvature):
    """A matrix that is at hand, with both its triangles."""

    def __init__(self, matrix: Floats, n_threads: int = 1) -> None:
        self._matrix, self._n_threads, self.size = matrix, n_threads, len(matrix)
        self.cost = costs.gram_epoch(self.size, self.size)

    def times(self, v: Floats) -> Floats:
        return along(from_dense(self._matrix), v, self._n_threads)

    def diagonal(self) -> Floats:
        return self._matrix.diagonal()

    def add_to(self, matrix: Floats) -> None:
        matrix += self._matrix


class RankOne(Curvature):
    """multiple * outer(vector, vector). If that is negative, another part must outweigh it."""

    def __init__(self, vector: Floats, multiple: float) -> None:
        self._vector, self._multiple, self.size = vector, multiple, len(vector)

    def times(self, v: Floats) -> Floats:
        return self._multiple * inner(self._vector, v) * self._vector

    def diagonal(self) -> Floats:
        return max(self._multiple, 0) * self._vector**2

    def add_to(self, matrix: Floats) -> None:
        matrix += np.outer(self._multiple * self._vector, self._vector)


class Weighted(Curvature):
    """M.T @ diag(weights) @ M, where no weight is negative."""

    def __init__(self, matrix: LinearMap, weights: Floats) -> None:
        self.matrix, self.weights, self.size, self.cost = matrix, weights, matrix.size, matrix.cost
        self.n_used = int(np.count_nonzero(weights > 0))

    def sum_cost(self) -> float:
        share = self.n_used / (len(self.weights) or 1)
        return costs.summed_products(self.cost, min(self.size, len(self.weights)), share)

    def times(self, v: Floats) -> Floats:
        return self.matrix.products(self.weights * self.matrix.combine(v))

    def diagonal(self) -> Floats:
        return self.matrix.squares(self.weights)

    def add_to(self, matrix: Floats) -> None:
        matrix += self.matrix.gram(self.weights)


class _Unsummed(Curvature):
    def __init__(self, design: Design) -> None:
        self._design, self.size, self.cost = design, len(design), costs.epoch(design)

    def times(self, v: Floats) -> Floats:
        return self._design.products(self._design.weigh(self._design.combine(v)))

    def diagonal(self) -> Floats:
        return self._design.squared_norms


def gram_of(design: Design) -> Curvature:
    """The Gram matrix of a design's columns, in its metric: formed only if it fits the cache."""
    if len(design) > design.source.gram_capacity:
        return _Unsummed(design)
    return Summed(design.gram(), design.n_threads)
