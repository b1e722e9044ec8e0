"""Products with the centred X that share a pass over it. Several vectors are given as rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.block_products import as_block
from ..._kernels.data.normal_product import normal_product
from ..._kernels.data.scans import inner
from ..._types import Floats
from ..linalg.factors import FEWEST_ROWS


def fitted_values(data: Dataset, coefs: Floats) -> Floats:
    """A @ w for each w."""
    if coefs.ndim == 1:
        return data.columns.combine(coefs)
    if len(coefs) < FEWEST_ROWS:
        return np.array([data.columns.combine(coef) for coef in coefs])
    result = _through_block(data.columns.combine_block, coefs)
    if (centring := data.columns.centring) is not None:
        result -= np.einsum("tj,j->t", coefs, centring.multiple)[:, None]
    return result


def correlations(data: Dataset, vectors: Floats) -> Floats:
    """A.T @ v for each v."""
    if vectors.ndim == 1:
        return data.columns.products(vectors)
    if len(vectors) < FEWEST_ROWS:
        return np.array([data.columns.products(vector) for vector in vectors])
    result = _through_block(data.columns.block_products, vectors)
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


def _through_block(product: Callable[[Floats], Floats], rows: Floats) -> Floats:
    return product(as_block(rows.T, np.float64))[:, : len(rows)].T.copy()
