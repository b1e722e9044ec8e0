"""Products with the centred X that share a pass over it. Several vectors are given as rows."""

from __future__ import annotations

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.block_products import as_block
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..linalg.factors import FEWEST_ROWS


def fitted_values(data: Dataset, coefs: Floats) -> Floats:
    """A @ w for each w."""
    if coefs.ndim == 1:
        return data.columns.combine(coefs)
    if len(coefs) < FEWEST_ROWS:
        return np.array([data.columns.combine(coef) for coef in np.ascontiguousarray(coefs)])
    return data.columns.combine_each(coefs)


def correlations(data: Dataset, vectors: Floats) -> Floats:
    """A.T @ v for each v."""
    if vectors.ndim == 1:
        return data.columns.products(vectors)
    if len(vectors) < FEWEST_ROWS:
        return np.array([data.columns.products(vector) for vector in np.ascontiguousarray(vectors)])
    return data.columns.products_with_each(vectors)


def gram_product(data: Dataset, coef: Floats) -> Floats:
    """A.T diag(v) A @ w, in one pass if X is stored by rows."""
    columns, centring = data.columns, data.columns.centring
    if not columns.source.transposed:
        return columns.products(columns.weigh(columns.combine(coef)))
    offset = 0.0 if centring is None else inner(centring.multiple, coef)
    sums, total = columns.source.normal_product(coef, offset)
    return sums if centring is None else sums - total * centring.multiple


def gram_products(data: Dataset, matrix: Floats) -> Floats:
    """The same for each column of a matrix, as a block of `_kernels.data.block_products`."""
    columns, weights = data.columns, data.weights
    scores = columns.combine_block(as_block(matrix, np.float64))
    if columns.centring is not None:
        scores -= np.einsum("j,jt->t", columns.centring.multiple, matrix)
    # Centred scores have a weighted sum of zero, so the second product needs no centring.
    return columns.block_products(scores if weights is None else scores * weights[:, None])
