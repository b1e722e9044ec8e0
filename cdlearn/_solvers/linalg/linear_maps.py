"""The matrices M of terms h(Mx), where x is the coefficients and then the intercept, if any."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._data.design import Design
from ..._kernels.data.blocks import dense_block
from ..._kernels.data.scans import Term, inner
from ..._types import Floats, Indices
from .. import costs
from .factors import DAMPING


class LinearMap:
    """A matrix that acts on the first `size` entries of x. `Weighted` needs all four methods."""

    size: int
    # Nanoseconds for a product.
    cost = 0.0

    def combine(self, x: Floats) -> Floats:
        """M @ x"""
        raise NotImplementedError

    def products(self, v: Floats) -> Floats:
        """M.T @ v"""
        raise NotImplementedError

    def gram(self, weights: Floats) -> Floats:
        """At least the lower triangle of M.T @ diag(weights) @ M."""
        raise NotImplementedError

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of `gram`."""
        raise NotImplementedError


class Identity(LinearMap):
    def __init__(self, size: int) -> None:
        self.size = size

    def combine(self, x: Floats) -> Floats:
        return x

    def products(self, v: Floats) -> Floats:
        return v


class Explicit(LinearMap):
    """A NumPy array or a SciPy matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.size = sparse.csr_array(matrix), matrix.shape[1]
        self._transpose = self.matrix.T.tocsr()
        self.cost = costs.PYTHON_CALL + costs.SPARSE_ENTRY * self.matrix.nnz

    def combine(self, x: Floats) -> Floats:
        return self.matrix @ x

    def products(self, v: Floats) -> Floats:
        return self._transpose @ v

    def gram(self, weights: Floats) -> Floats:
        weighted = self._transpose.copy()
        weighted.data *= weights[weighted.indices]
        return (weighted @ self.matrix).toarray()

    def squares(self, weights: Floats) -> Floats:
        return self._transpose.power(2) @ weights


class DataMatrix(LinearMap):
    """[A, 1], or just A if there is no intercept. The intercept is no part of the methods below."""

    def __init__(self, design: Design, n_rows: int, n_features: int, has_intercept: bool) -> None:
        self.design, self.n_rows, self.n_features = design, n_rows, n_features
        self.size, self.n_threads = n_features + has_intercept, design.n_threads

    def row_gram(self, scale: Floats) -> Floats:
        """At least the lower triangle of A @ diag(scale) @ A.T, in a new array."""
        raise NotImplementedError

    def trace(self, weights: Floats, scale: Floats) -> float:
        """Roughly scale @ squares(weights), with no pass over A."""
        raise NotImplementedError

    def _bordered(self, gram: Floats, weights: Floats) -> Floats:
        if self.size == (p := self.n_features):
            return gram
        bordered = np.empty((self.size, self.size))
        bordered[:p, :p] = gram
        bordered[p] = bordered[:, p] = self.products(weights)
        return bordered

    def _with_sum(self, values: Floats, v: Floats) -> Floats:
        return np.concatenate((values, (v.sum(),))) if self.size > len(values) else values


class Columns(DataMatrix):
    """A design of columns, as they are stored.

    Centring a sparse column would change the slope of a general loss in every row.
    """

    def __init__(self, design: Design, fit_intercept: bool) -> None:
        super().__init__(design, design.length, len(design), fit_intercept)
        self.vectors, self.cost = design.vectors, costs.epoch(design)

    def combine(self, x: Floats) -> Floats:
        p = self.n_features
        scores = self.design.position_sums(x[:p], Term.VALUES)
        return scores + x[p] if len(x) > p else scores

    def products(self, v: Floats) -> Floats:
        return self._with_sum(self.design.source.products(self.design, v), v)

    def gram(self, weights: Floats) -> Floats:
        return self._bordered(self.design.weighted_gram(weights), weights)

    def squares(self, weights: Floats) -> Floats:
        return self._with_sum(self.design.weighted_squares(weights), weights)

    def row_gram(self, scale: Floats) -> Floats:
        return self.design.outer_products(scale)

    def row_squares(self, weights: Floats) -> Floats:
        """The weighted squared norm of each row."""
        p = self.n_features
        return self.design.position_sums(weights[:p], Term.MOMENTS)[:, 1] + weights[p:].sum()

    def trace(self, weights: Floats, scale: Floats) -> float:
        return inner(scale, self.design.squared_norms) * weights.sum() / len(weights)


class SmallColumns(Columns):
    """The same as one NumPy array. A quantile fit on 200 x 10 takes 1.4 times as long without."""

    @staticmethod
    def suits(design: Design) -> bool:
        n_entries = len(design) * max(len(design), design.length)
        return design.source.has_matrix_products and n_entries <= costs.FEW_ENTRIES

    def __init__(self, design: Design, fit_intercept: bool) -> None:
        super().__init__(design, fit_intercept)
        p, n = len(design), design.length
        self._matrix = np.ones((self.size, n))
        self._matrix[:p] = dense_block(self.vectors, range(p), range(n))

    def combine(self, x: Floats) -> Floats:
        return x @ self._matrix[: len(x)]

    def products(self, v: Floats) -> Floats:
        return self._matrix @ v

    def gram(self, weights: Floats) -> Floats:
        return (self._matrix * weights) @ self._matrix.T


class Rows(DataMatrix):
    """A design of rows, with its centring if it has one."""

    def __init__(self, design: Design, fit_intercept: bool) -> None:
        super().__init__(design, len(design), design.length, fit_intercept)
        self.cost = costs.epoch(design)

    def take_rows(self, rows: Indices) -> Rows:
        return Rows(self.design.take(rows), self.size > self.n_features)

    def combine(self, x: Floats) -> Floats:
        scores = self.design.products(x[: self.n_features])
        return scores + x[-1] if len(x) > self.n_features else scores

    def products(self, v: Floats) -> Floats:
        return self._with_sum(self.design.combine(v), v)

    def gram(self, weights: Floats) -> Floats:
        return self.completed(self.design.outer_products(weights), weights)

    def completed(self, stored: Floats, weights: Floats) -> Floats:
        """`gram`, from the outer products of the stored rows, which it overwrites."""
        if (centring := self.design.centring) is not None:
            # What is left after the subtraction must outweigh its rounding.
            np.fill_diagonal(stored, (1 + DAMPING) * stored.diagonal())
            half = np.outer(self._midway(weights), centring.direction)
            stored -= half
            stored -= half.T
        return self._bordered(stored, weights)

    def squares(self, weights: Floats) -> Floats:
        squares = self.design.position_sums(weights, Term.MOMENTS)[:, 1]
        if (centring := self.design.centring) is not None:
            squares = squares - 2 * self._midway(weights) * centring.direction
        return self._with_sum(squares, weights)

    def _midway(self, weights: Floats) -> Floats:
        """The weighted sum of the points halfway between the stored rows and the centred ones."""
        assert self.design.centring is not None
        return self.design.combine(weights) + weights.sum() / 2 * self.design.centring.direction

    def row_gram(self, scale: Floats) -> Floats:
        design = self.design
        if scale.min() == scale.max():
            return scale[0] * design.gram()
        source = design.source.over(design.vectors, scale)
        gram = Design(source, design.weighted_squares(scale), None).gram().copy()
        if (centring := design.centring) is not None:
            scaled = scale * centring.direction
            overlap = design.products(scaled) + inner(scaled, centring.direction) / 2
            gram -= overlap
            gram -= overlap[:, None]
        return gram

    def trace(self, weights: Floats, scale: Floats) -> float:
        return inner(weights, self.design.squared_norms) * scale.max()
