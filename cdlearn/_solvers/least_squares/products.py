"""Products with the centred X that share a pass over it. Several vectors are given as rows."""

from __future__ import annotations

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.normal_product import normal_product
from ..._kernels.data.scans import inner
from ..._kernels.linalg.products import add_product, sparse_product
from ..._types import Floats
from ..linalg.factors import FEWEST_ROWS


def fitted_values(data: Dataset, coefs: Floats) -> Floats:
    """A @ w for each w."""
    if coefs.ndim == 1:
        return data.columns.combine(coefs)
    if len(coefs) < FEWEST_ROWS:
        return np.array([data.columns.combine(coef) for coef in coefs])
    result = _product(data, coefs, over_features=True)
    if (centring := data.columns.centring) is not None:
        result -= np.einsum("tj,j->t", coefs, centring.multiple)[:, None]
    return result


def correlations(data: Dataset, vectors: Floats) -> Floats:
    """A.T @ v for each v."""
    if vectors.ndim == 1:
        return data.columns.products(vectors)
    if len(vectors) < FEWEST_ROWS:
        return np.array([data.columns.products(vector) for vector in vectors])
    result = _product(data, vectors, over_features=False)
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


def _product(data: Dataset, left: Floats, over_features: bool) -> Floats:
    """The product with the stored values, summed over the features or over the samples."""
    source = data.columns.source
    stored, parts, over_vectors = (
        source.stored,
        source.stored.parts,
        over_features != source.transposed,
    )
    if not data.is_dense:
        return sparse_product(stored, left.T.copy(), over_vectors, data.n_threads).T.copy()
    matrix = parts.values.reshape(stored.n_vectors, stored.length)
    matrix = matrix.view(np.uint8) if matrix.dtype == bool else matrix
    shifts = parts.vector_shift, parts.position_shift
    matrix, shifts = (matrix, shifts) if over_vectors else (matrix.T, shifts[::-1])
    result = np.zeros((len(left), matrix.shape[1]))
    add_product(result, 1, left, matrix, data.n_threads, *shifts)
    return result
