"""A design and the intercept as one matrix, under row weights that change at every step."""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.blocks import dense_block
from ..._kernels.data.scans import Term
from ..._types import Floats

# Up to this many entries, calling a kernel takes longer than a product, and BLAS starts no threads.
FEW_ENTRIES = 4096


class Columns:
    """A design's columns as they are stored, followed by ones if there is an intercept.

    Centring a sparse column would change the slope of a general loss in every row.
    """

    def __init__(self, design: Design, fit_intercept: bool) -> None:
        self._design, self.vectors, self.n_threads = design, design.vectors, design.n_threads
        self.n_features, self.size = len(design), len(design) + fit_intercept

    def combine(self, x: Floats) -> Floats:
        p = self.n_features
        scores = self._design.position_sums(x[:p], Term.VALUES)
        return scores + x[p] if len(x) > p else scores

    def products(self, v: Floats) -> Floats:
        products = self._design.source.products(self._design, v)
        return np.concatenate((products, (v.sum(),))) if self.size > len(products) else products

    def squares(self, weights: Floats) -> Floats:
        """The weighted squared norm of each column."""
        return np.append(self._design.weighted_squares(weights), weights.sum())[: self.size]

    def row_squares(self, weights: Floats) -> Floats:
        """The weighted squared norm of each row."""
        p = self.n_features
        return self._design.position_sums(weights[:p], Term.MOMENTS)[:, 1] + weights[p:].sum()

    def gram(self, weights: Floats) -> Floats:
        p, gram = self.n_features, np.empty((self.size, self.size))
        gram[:p, :p] = self._design.weighted_gram(weights)
        if self.size > p:
            gram[p] = gram[:, p] = self.products(weights)
        return gram


class SmallColumns(Columns):
    """The same as one NumPy array. A quantile fit on 200 x 10 takes 1.4 times as long without."""

    @staticmethod
    def suits(design: Design) -> bool:
        n_entries = len(design) * max(len(design), design.length)
        return design.source.has_matrix_products and n_entries <= FEW_ENTRIES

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
