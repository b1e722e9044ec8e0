"""Inverses of M.T @ M + alpha, for the matrix M of a `Side`.

Rank is judged with each column of M measured against its own rounding error, so a column is
never dropped for its units alone. The smallest norm is still that of the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import EPSILON, ROUNDING, Floats
from ..linalg.factors import BLOCK, Factor, NullSpace, PivotedQR, cholesky, times, triangulate
from .short_side import Side

# Of a Gram matrix with a unit diagonal: below this, an eigenvalue cannot be told from zero.
SMALLEST_EIGENVALUE = 1e-9
# In float64 and in float32: a bound on it this high needs no closer estimate.
AMPLE_EIGENVALUE = {8: 1e-6, 4: 1e-2}
# A column with less than this share of its square outside the earlier ones may be dependent.
SMALLEST_PIVOT = 1e-7
# The columns that a preconditioner for sparse rows takes in whole.
HEAVY_COLUMNS = 500
# The most that is taken for rounding error in the entries of a null vector.
NULL_VECTOR_ERROR = 1e-9
# Typical values within this factor of one have products that float32 can sum.
FLOAT32_RANGE = 1e10
FLOAT32_EPSILON = float(np.finfo(np.float32).eps)


class Inverse(NamedTuple):
    """`solve` inverts the matrix on its range, up to a null vector.

    `solutions` solve the least-squares problems for the given targets, if the method gives
    them more accurately than `solve` would.
    """

    method: str
    solve: Callable[[Floats], Floats]
    null_space: NullSpace
    solutions: Floats | None = None


def invert(side: Side, alpha: float, targets: Iterable[Floats]) -> Inverse:
    """By Cholesky, or by QR if the Gram matrix has lost its smallest eigenvalues to rounding."""
    return by_cholesky(side, alpha) or _by_qr(side, alpha, targets)


def regular_factor(
    side: Side, gram: Floats, alpha: float, n_bytes: int = 8
) -> tuple[Factor, float] | None:
    """A `side.gram`'s factor, and its least eigenvalue at a unit diagonal. None if singular."""
    squares = gram.diagonal().copy()
    factor = cholesky(gram, side.data.n_threads)
    if squares[factor.dependent].any() or not squares.any():
        return None
    # The penalty alone may hold up the eigenvalue, which then needs no estimate.
    if not (smallest := alpha / squares.max()) > AMPLE_EIGENVALUE[n_bytes]:
        smallest = factor.smallest_eigenvalue(np.sqrt(squares))
    return factor, smallest


def float32_factor(side: Side, alpha: float) -> tuple[Factor, float] | None:
    """The same from float32 products of dense data, unless range or rounding forbids."""
    sizes = side.norms[side.norms > 0] / math.sqrt(side.length)
    is_in_range = len(sizes) and sizes.min() > 1 / FLOAT32_RANGE and sizes.max() < FLOAT32_RANGE
    if not (side.data.kind.has_matrix_products and is_in_range):
        return None
    found = regular_factor(side, side.gram(alpha, in_float32=True, lifts_mean=True), alpha, 4)
    return found if found is not None and found[1] > FLOAT32_EPSILON else None


def reciprocal(values: Floats) -> Floats:
    """1 / values, with zero for zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def by_cholesky(side: Side, alpha: float) -> Inverse | None:
    """For a matrix that is well conditioned but for its units and for exact dependencies."""
    norms = np.sqrt(side.norms**2 + alpha)
    units, n_threads = reciprocal(norms), side.data.n_threads
    factor = cholesky(side.gram(alpha), n_threads, 0.0 if alpha else SMALLEST_PIVOT)
    noise = (side.noise * units).max()
    least = max(SMALLEST_EIGENVALUE, noise**2)
    # The penalty alone may hold up the smallest eigenvalue, which then needs no estimate.
    if not (smallest := alpha * units.min() ** 2) > least:
        smallest = factor.smallest_eigenvalue(norms)
    if not smallest > least or (alpha and len(factor.dependent)):
        return None
    basis = factor.null_vectors(norms)
    for first in range(0, len(basis), BLOCK):
        # The Gram matrix cannot tell a dependency from a near one, but the data can.
        part = basis[first : first + BLOCK]
        part -= factor.solve(side.transposed_times(side.times(part)))
        part /= np.abs(part * norms).max(axis=1, keepdims=True)
        mixture = times(np.random.default_rng(0).standard_normal(len(part)), part, 1)
        image = side.times(mixture)
        if not inner(image, image) <= noise**2 * inner(mixture * norms, mixture * norms):
            return None
    basis *= norms
    error = min(16 * EPSILON * len(side) / smallest, NULL_VECTOR_ERROR)
    return Inverse("cholesky", factor.solve, NullSpace(basis, units, error, n_threads))


def _by_qr(side: Side, alpha: float, targets: Iterable[Floats]) -> Inverse:
    """For any matrix. The penalty enters as further rows, sqrt(alpha) times the identity."""
    targets = list(targets)
    size, is_used, n_threads = len(side), side.norms > 0, side.data.n_threads
    units = reciprocal(np.sqrt(side.norms**2 + alpha) if alpha else side.noise * is_used)
    blocks = (
        np.vstack([block.T * (units * is_used)[:, None], *(target[part] for target in targets)])
        for part, block in side.blocks()
    )
    penalty = np.eye(size + len(targets), size) * (math.sqrt(alpha) * units)
    short = triangulate(penalty, blocks, n_threads)
    cut = (0.0, 0.0) if alpha else (EPSILON * max(side.length, size), 1.0)
    return invert_triangle(short, units, side.norms, cut, n_threads)


def invert_triangle(
    short: Floats, units: Floats, norms: Floats, cut: tuple[float, float], n_threads: int
) -> Inverse:
    """From what `triangulate` leaves of columns that were multiplied by `units`, and of targets.

    `cut` holds the share and the floor at which `PivotedQR` ends.
    """
    size, is_used = len(units), norms > 0
    qr = PivotedQR(short[:size], n_threads, *cut)
    factor, lengths = qr.factor, np.abs(qr.factor.upper.diagonal())
    # In these units rounding moves a column by about one at most, and by far less as a rule.
    error = min(16 / lengths.min(initial=np.inf), NULL_VECTOR_ERROR)
    return Inverse(
        "qr",
        lambda rights: units * factor.solve(units * rights),
        NullSpace(factor.null_vectors(norms), units, error, n_threads),
        units * is_used * qr.least_squares(short[size:]) if len(short) > size else None,
    )


def heavy_column_inverse(side: Side, shift: float) -> Callable[[Floats], Floats]:
    """A product with roughly the inverse of the rows' Gram matrix plus a shift, for sparse X.

    A few heavy columns, such as the commonest words, cause its largest eigenvalues. Woodbury's
    identity takes those in whole, and the other columns count only on the diagonal.
    """
    data, roots = side.data, side.sqrt_weights
    count = min(HEAVY_COLUMNS, len(side) // 4 + 1)
    ids = np.sort(np.argpartition(-data.columns.squared_norms, count - 1)[:count])
    heavy, is_light = replace(data.columns.take(ids), centring=None), np.ones(side.length)
    is_light[ids] = 0
    scales = 1 / (roots**2 * data.rows.weighted_squares(is_light) + shift)
    gains = roots * scales
    core = heavy.weighted_gram(roots * gains)
    np.fill_diagonal(core, (1 + ROUNDING) * core.diagonal() + 1)
    factor = cholesky(core, data.n_threads)
    # Centred rows are orthogonal to this, and so is the solution.
    level = roots * (data.fit_intercept / math.sqrt(inner(roots, roots)))

    def solve(residual: Floats) -> Floats:
        parts = factor.solve(heavy.products(gains * residual))
        step = scales * residual - gains * heavy.combine(parts)
        return step - inner(level, step) * level

    return solve
