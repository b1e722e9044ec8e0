"""Ridge regression's exact leave-one-out errors, for many alphas from one eigendecomposition.

With H the matrix that takes y to the fitted values, leaving row i out turns its error r_i into
r_i / (1 - H_ii). Rifkin and Lippert, "Notes on Regularized Least Squares".
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._data.dataset import Dataset
from ..._types import EPSILON, Floats
from ..linalg.factors import eigendecompose, times
from .inverses import invert, reciprocal
from .problem import present_rows
from .short_side import Side

# Rounding may move the smallest penalised eigenvalue by this share; or, if there is no other
# way to the errors, by the second.
WANTED_ACCURACY, LEAST_ACCURACY = 1e-6, 1e-3
# Beyond this, 1 - H_ii is left with too few digits.
LARGEST_LEVERAGE = 1 - 1e-12
LOST_IN_ROUNDING = (
    "Rounding hides the smallest alpha beside the largest features or weights, so leave-one-out "
    "errors would be wrong. Scale the features, raise the alphas, or give cv."
)
ROWS_AT_ONCE = 256

# Which alpha, which rows, and their errors times sqrt(weight), with a row for each target.
Errors = Iterator[tuple[int, slice, Floats]]


def leave_one_out(data: Dataset, targets: Floats, alphas: Floats) -> Errors:
    """The errors in pieces, for centred targets and for alphas beside weights of mean one."""
    # Where X can fit every row, 1 - H_ii vanishes with alpha, and only the rows' form keeps it.
    can_interpolate = int(present_rows(data).sum()) <= data.n_features + data.fit_intercept
    side, columns = Side(data, of_rows=can_interpolate), Side(data, of_rows=False)
    if not side.fits_cache:
        raise ValueError(
            f"Both sides of X are too long for leave-one-out errors, which need a {len(side)} x "
            f"{len(side)} matrix. Give cv, such as cv=5, or raise solver_options['cache_size']."
        )
    targets = targets * side.sqrt_weights
    values, vectors = _spectrum(side)
    largest = max(values.max(initial=0), np.sum(side.norms**2) * side.of_rows)
    inaccuracy = EPSILON * largest / (values.min(initial=np.inf) + alphas.min())
    if inaccuracy > WANTED_ACCURACY and columns.fits_cache:
        return _by_factors(columns, targets, alphas)
    if inaccuracy > LEAST_ACCURACY:
        raise ValueError(LOST_IN_ROUNDING)
    shrinkages = 1 / (values + alphas[:, None])
    return (_by_rows if side.of_rows else _by_columns)(side, targets, vectors, shrinkages)


def _spectrum(side: Side) -> tuple[Floats, Floats]:
    """The Gram matrix's eigenvalues and vectors, without the one that an intercept takes up."""
    gram, size = side.gram(0.0), len(side)
    if side.of_rows and side.data.fit_intercept:
        # Centred rows sum to zero. That direction is given the largest eigenvalue, and dropped.
        unit = side.sqrt_weights / math.sqrt(size)
        gram += np.outer((2 * gram.trace() or 1.0) * unit, unit)
        size -= 1
    values, vectors = eigendecompose(gram, side.data.n_threads)
    return np.maximum(values[:size], 0), vectors[:size]


def _by_rows(side: Side, targets: Floats, vectors: Floats, shrinkages: Floats) -> Errors:
    """Here I - H is alpha * inv(A A.T + alpha), so nothing cancels."""
    n_threads = side.data.n_threads
    coordinates = times(targets, vectors.T, n_threads)
    scales = reciprocal(times(shrinkages, vectors**2, n_threads))
    for k, duals in _shrunk_products(coordinates, shrinkages, vectors, n_threads):
        yield k, slice(None), duals * scales[k]


def _by_columns(side: Side, targets: Floats, vectors: Floats, shrinkages: Floats) -> Errors:
    n_threads = side.data.n_threads
    coordinates = times(side.transposed_times(targets), vectors.T, n_threads)
    for part, block in side.blocks():
        rotated = times(vectors, block.T, n_threads)
        leverages = times(shrinkages, rotated**2, n_threads)
        for k, fitted in _shrunk_products(coordinates, shrinkages, rotated, n_threads):
            yield k, part, _inflated(side, part, targets[:, part] - fitted, leverages[k])


def _shrunk_products(
    coordinates: Floats, shrinkages: Floats, matrix: Floats, n_threads: int
) -> Iterator[tuple[int, Floats]]:
    """Each k with (coordinates * shrinkages[k]) @ matrix. Several alphas share one product."""
    count = ROWS_AT_ONCE // len(coordinates) + 1
    for first in range(0, len(shrinkages), count):
        left = (shrinkages[first : first + count, None] * coordinates).reshape(-1, len(matrix))
        product = times(left, matrix, n_threads).reshape(-1, len(coordinates), matrix.shape[1])
        yield from enumerate(product, first)


def _by_factors(side: Side, targets: Floats, alphas: Floats) -> Errors:
    """A factorisation for each alpha, whose accuracy does not depend on the features' units."""
    correlations = side.transposed_times(targets)
    for k, alpha in enumerate(alphas):
        inverse = invert(side, alpha, list(targets))
        coefs = inverse.solve(correlations) if inverse.solutions is None else inverse.solutions
        errors = targets - side.times(coefs)
        for part, block in side.blocks():
            leverages = np.einsum("ij,ij->i", block, inverse.solve(block))
            yield k, part, _inflated(side, part, errors[:, part], leverages)


def _inflated(side: Side, part: slice, errors: Floats, leverages: Floats) -> Floats:
    if side.data.fit_intercept:
        leverages = leverages + side.sqrt_weights[part] ** 2 / side.length
    if not leverages.max() < LARGEST_LEVERAGE:
        raise ValueError(LOST_IN_ROUNDING)
    return errors / (1 - leverages)
