"""The squared leave-one-out errors of many targets, from fewer products than there are alphas.

The shrinkages 1 / (eigenvalue + alpha) form a Cauchy matrix, whose numerical rank grows only with
the logarithm of the eigenvalues' range. So a few products combine into the fits of all alphas.
See Beckermann and Townsend, "On the Singular Values of Matrices with Displacement Structure".
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._data.design import BLOCK_BYTES
from ..._kernels.data.block_products import as_block, dense_product
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.mixed_squares import mixed_squares
from ..._kernels.work import check_interrupt
from ..._types import Floats, Mask
from ..linalg.factors import rows_at_once, times, triangulate
from .inverses import reciprocal

# The relative error allowed in each shrinkage, by the bytes of a value.
SHRINKAGE_ERROR = {4: 5e-5, 8: 1e-10}
# Squared errors below this share of the target's squares have too few digits left in float32.
LEAST_SHARE = 1e-3

# Which rows, their coordinates by eigenvector, and the factor on each one's error by alpha.
Rotated = Iterable[tuple[slice, Floats, Floats]]


def shrunk_squares(
    targets: Floats,
    coordinates: Floats,
    shrinkages: Floats,
    pieces: Rotated,
    is_fit: bool,
    dtype: type,
    n_threads: int,
) -> tuple[Floats, Mask]:
    """By alpha and target, the squared norm of factors * (coordinates * shrinkages @ rotated).

    If `is_fit`, the product is subtracted from the target first. The mask shows the targets whose
    sums would be falsified by rounding in float32.
    """
    # In these units no value is above one.
    largest, norms = shrinkages.max(axis=0), np.sqrt(np.einsum("ti,ti->t", targets, targets))
    roots, units = np.sqrt(largest), reciprocal(norms)
    mix, basis = _low_rank(shrinkages / largest, dtype)
    mix, basis = np.ascontiguousarray(-mix, dtype), basis.astype(dtype)
    width = BLOCK_BYTES // mix.itemsize
    groups = [slice(first, first + width) for first in range(0, len(targets), width)]
    blocks = [as_block(coordinates[g].T * (roots[:, None] * units[g]), dtype) for g in groups]
    squares, inflation = np.zeros((len(mix), len(targets))), np.zeros(len(mix))
    height = rows_at_once(max(basis.size, width * len(mix)))
    for part, rotated, factors in pieces:
        inflation += np.einsum("ki,ki->k", factors, factors) / targets.shape[1]
        for top in range(0, rotated.shape[1], height):
            rows = slice(top, top + height)
            left = (rotated[:, rows].T * roots).astype(dtype, order="C")[:, None] * basis
            vectors, scales = from_dense(left.reshape(-1, len(roots))), factors[:, rows].T.copy()
            for g, block in zip(groups, blocks, strict=True):
                check_interrupt()
                terms = dense_product(vectors, False, block, n_threads)
                terms = terms.reshape(len(scales), len(basis), -1)
                first = as_block(targets[g, part][:, rows].T * units[g], dtype) if is_fit else None
                sums = mixed_squares(first, terms, mix, scales, n_threads)
                squares[:, g] += sums[:, : len(units[g])]
    is_lost = np.asarray((squares < is_fit * LEAST_SHARE * inflation[:, None]).any(axis=0))
    return squares * norms**2, is_lost


def _low_rank(matrix: Floats, dtype: type) -> tuple[Floats, Floats]:
    """Two narrow factors that give each positive entry back, rounding included."""
    allowed, epsilon = SHRINKAGE_ERROR[np.dtype(dtype).itemsize], float(np.finfo(dtype).eps)
    # Entries of like size have like relative errors.
    logs, size = np.log(matrix), len(matrix)
    row_sizes, column_sizes = np.exp(logs.mean(axis=1) - logs.mean()), np.exp(logs.mean(axis=0))
    balanced = matrix / row_sizes[:, None] / column_sizes
    mix = np.linalg.svd(triangulate(np.zeros((size, size)), [balanced], 1))[0]
    basis, rounding = times(mix.T, balanced, 1), np.zeros_like(matrix)
    error = balanced.copy()
    for rank in range(1, size):
        term = np.outer(mix[:, rank - 1], basis[rank - 1])
        error -= term
        rounding += epsilon * np.abs(term)
        if (np.abs(error) + rounding <= allowed * balanced).all():
            return mix[:, :rank] * row_sizes[:, None], basis[:rank] * column_sizes
    return np.eye(size), matrix
