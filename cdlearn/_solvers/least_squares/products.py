"""Products with the centred X that share a pass over it.

Several vectors are given as rows. If those are in F order, as y.T is, so is the result, and nothing
is transposed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.block_products import as_block
from ..._kernels.data.normal_product import normal_product
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..linalg.factors import FEWEST_ROWS

# The bytes in a row of a block. An odd number of cache lines spreads the rows over the cache.
BLOCK_BYTES = 31 * 64


def fitted_values(data: Dataset, coefs: Floats) -> Floats:
    """A @ w for each w."""
    if coefs.ndim == 1:
        return data.columns.combine(coefs)
    if len(coefs) < FEWEST_ROWS:
        return np.array([data.columns.combine(coef) for coef in np.ascontiguousarray(coefs)])
    result = _through_block(data.columns.combine_block, coefs, data.n_samples)
    if (centring := data.columns.centring) is not None:
        result -= np.einsum("tj,j->t", coefs, centring.multiple)[:, None]
    return result


def correlations(data: Dataset, vectors: Floats) -> Floats:
    """A.T @ v for each v."""
    if vectors.ndim == 1:
        return data.columns.products(vectors)
    if len(vectors) < FEWEST_ROWS:
        return np.array([data.columns.products(vector) for vector in np.ascontiguousarray(vectors)])
    result = _through_block(data.columns.block_products, vectors, data.n_features)
    if (centring := data.columns.centring) is not None:
        result -= np.outer(vectors.sum(axis=1), centring.multiple)
    return result


def gram_product(data: Dataset, coef: Floats) -> Floats:
    """A.T diag(v) A @ w, in one pass if X is stored by rows."""
    columns, centring = data.columns, data.columns.centring
    if not columns.source.transposed:
        return columns.products(columns.weigh(columns.combine(coef)))
    offset = 0.0 if centring is None else inner(centring.multiple, coef)
    sums, total = normal_product(columns.source.stored, data.weights, coef, offset, data.n_threads)
    return sums if centring is None else sums - total * centring.multiple


def _through_block(product: Callable[[Floats], Floats], rows: Floats, length: int) -> Floats:
    order: Literal["C", "F"] = "F" if rows.strides[0] < rows.strides[1] else "C"
    if len(rows) <= (width := BLOCK_BYTES // 8):
        result = product(as_block(rows.T, np.float64))[:, : len(rows)].T
        return result if order == "F" else result.copy()
    result = np.empty((len(rows), length), order=order)
    for first in range(0, len(rows), width):
        some = rows[first : first + width]
        result[first : first + width] = product(as_block(some.T, np.float64))[:, : len(some)].T
    return result
