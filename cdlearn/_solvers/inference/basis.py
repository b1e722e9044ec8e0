"""An orthonormal basis of a model's columns, built from left to right so that later ones alias.

The information matrix is well conditioned in this basis, whatever the columns' units and however
nearly they are collinear.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.scans import Term, inner
from ..._types import ROUNDING, Floats, Mask
from ..linalg.collinear import DEPENDENT

# A symmetric n x n matrix, as its product with each row of a block.
Metric = Callable[[Floats], Floats]

# A squared norm this small, beside those of its terms, has lost too many digits in a Gram matrix.
CANCELLED = 1e-6
# A metric that leaves only this share of a vector's squared norm ignores it, but for rounding.
IGNORED = 1e-11
# A block of predictors holds at most this many values, or else one predictor.
BLOCK_VALUES = 2**22


class ModelMatrix:
    """Z: a column of ones, and then the columns of X less `shift`. It is never formed."""

    def __init__(self, data: Dataset) -> None:
        centring = data.columns.centring
        self._design = replace(data.columns, centring=None)
        self.shift = data.offset if centring is None else data.offset - centring.multiple
        self.weights = np.ones(data.n_samples) if data.weights is None else data.weights
        squares = self._design.source.sums(self.weights, Term.MOMENTS)[:, 1]
        self.norms = np.sqrt(np.append(data.n_samples, squares))

    def combine(self, coefs: Floats) -> Floats:
        """coefs @ Z.T, for a vector or for each row of a block."""
        combine = self._design.combine if coefs.ndim == 1 else self._design.combine_each
        return np.add(combine(coefs[..., 1:].copy()), coefs[..., :1], order="C")

    def products(self, v: Floats) -> Floats:
        """v @ Z, likewise."""
        products = self._design.products if v.ndim == 1 else self._design.products_with_each
        return np.concatenate([v.sum(axis=-1, keepdims=True), products(v)], axis=-1)

    def predictors(self, coefs: Floats) -> Iterator[Floats]:
        """`combine`, for a few rows at a time."""
        step = max(BLOCK_VALUES // len(self.weights), 1)
        return (self.combine(coefs[k : k + step]) for k in range(0, len(coefs), step))

    def gram(self, weights: Floats) -> Floats:
        """Z.T @ diag(weights) @ Z"""
        gram = np.empty((len(self.norms), len(self.norms)))
        gram[0] = gram[:, 0] = self.products(weights)
        gram[1:, 1:] = self._design.weighted_gram(weights)
        return gram

    def gram_times(self, metric: Metric, coefs: Floats) -> Floats:
        """coefs @ Z.T @ metric @ Z, from products, which keep twice the digits that `gram` does."""
        return np.vstack([self.products(metric(block)) for block in self.predictors(coefs)])


@dataclass(frozen=True)
class Basis:
    """The columns of Z @ vectors.T are orthonormal. They span those of Z that are `kept`."""

    matrix: ModelMatrix
    vectors: Floats
    kept: Mask
    is_well_conditioned: bool

    @classmethod
    def of(cls, matrix: ModelMatrix, wanted: Mask, metric: Metric, gram: Floats) -> Basis:
        """Gram-Schmidt on the wanted columns, whose inner products in the metric are `gram`."""
        vectors, kept = np.zeros_like(gram), np.zeros_like(wanted)
        rank, is_well_conditioned = 0, True
        for j in np.flatnonzero(wanted & (matrix.norms > 0)):
            earlier, vector = vectors[:rank, :j], np.zeros(len(gram))
            overlaps = earlier @ gram[j, :j]
            vector[:j], vector[j] = -overlaps @ earlier, 1
            square = gram[j, j] - overlaps @ overlaps
            if square < CANCELLED * np.sum((vector * matrix.norms) ** 2):
                square = _orthogonalise(matrix, metric, vector, vectors[:rank])
                is_well_conditioned &= square == 0
            if square > 0:
                vectors[rank], kept[j] = vector / np.sqrt(square), True
                rank += 1
        return cls(matrix, vectors[:rank], kept, is_well_conditioned)

    def coordinates(self, v: Floats) -> Floats:
        """The product of each basis column with v."""
        return self.vectors @ self.matrix.products(v)

    def gram(self, metric: Metric) -> Floats:
        return self.matrix.gram_times(metric, self.vectors) @ self.vectors.T

    def weighted_gram(self, weights: Floats) -> Floats:
        if self.is_well_conditioned:
            return self.vectors @ self.matrix.gram(weights) @ self.vectors.T
        return self.gram(lambda block: weights * block)


def _orthogonalise(matrix: ModelMatrix, metric: Metric, vector: Floats, earlier: Floats) -> float:
    """Correct the vector in place, on X itself. Return its squared norm, or zero if it aliases."""
    for _ in range(2):
        [weighted] = metric(matrix.combine(vector)[None])
        vector -= earlier @ matrix.products(weighted) @ earlier
    column = matrix.combine(vector)
    square = inner(column, metric(column[None])[0])
    # The values were rounded before they were shifted.
    rounding = ROUNDING * matrix.norms[0] * np.abs(vector[1:] * matrix.shift).sum()
    noise = DEPENDENT * np.linalg.norm(vector * matrix.norms) + rounding
    plain_square = inner(column, matrix.weights * column)
    return square if plain_square > noise**2 and square > IGNORED * plain_square else 0.0
