"""Ridge regression's exact leave-one-out errors, for many alphas from one eigendecomposition.

With H the matrix that takes y to the fitted values, leaving row i out turns its error r_i into
r_i / (1 - H_ii). Rifkin and Lippert, "Notes on Regularized Least Squares".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..._data.dataset import Dataset
from ..._types import EPSILON, Floats, Indices
from ..linalg.factors import eigendecompose, times
from .inverses import invert, reciprocal
from .problem import present_rows
from .short_side import Side

# Rounding may move the smallest penalised eigenvalue by this share; or, if there is no other
# way to the errors, by the second.
WANTED_ACCURACY, LEAST_ACCURACY = 1e-6, 1e-3
# Below this, 1 - H_ii is left with too few digits.
LEAST_SLACK = 1e-12
# An eigenvalue matters to the alphas between these multiples of it.
BELOW_EIGENVALUE, ABOVE_EIGENVALUE = 1e-4, 1e2
ROWS_AT_ONCE = 256

# Which alphas, which rows, and their errors times sqrt(weight), by alpha, target and row.
# An error that rounding would falsify is NaN.
Errors = Iterator[tuple[Indices, slice, Floats]]


class LeaveOneOut:
    """The errors for centred targets, and for alphas beside weights of mean one."""

    def __init__(self, data: Dataset, targets: Floats) -> None:
        # Where X can fit every row, 1 - H_ii vanishes with alpha. Only the rows' form keeps it.
        can_interpolate = int(present_rows(data).sum()) <= data.n_features + data.fit_intercept
        self._side = side = Side(data, of_rows=can_interpolate)
        self._columns = Side(data, of_rows=False)
        if not side.fits_cache:
            raise ValueError(
                f"Both sides of X are too long for leave-one-out errors, which need a {len(side)} "
                f"x {len(side)} matrix. Give cv, such as cv=5, or raise "
                "solver_options['cache_size']."
            )
        self._targets = targets * side.sqrt_weights
        self._values, self._vectors = _spectrum(side)
        largest = max(self._values.max(initial=0), np.sum(side.norms**2) * side.of_rows)
        self._noise = EPSILON * largest

    def alphas(self, count: int) -> Floats:
        """A rising grid, geometric but for gaps where no eigenvalue is near enough to matter."""
        is_clear = self._values > len(self._side) * self._noise
        anchors = self._values[is_clear]
        if not is_clear.all():
            # Beside a huge column, rounding hides the others' eigenvalues, but not their norms.
            norms = np.sort(self._side.data.columns.squared_norms)[-len(self._side) :]
            anchors = np.append(anchors, norms[norms > 0])
        anchors = np.log(np.sort(anchors)) if len(anchors) else np.zeros(1)
        below, above = math.log(BELOW_EIGENVALUE), math.log(ABOVE_EIGENVALUE)
        gaps = np.maximum(np.diff(anchors) - (above - below), 0)
        # On a line from which the gaps are cut out, the grid is even.
        cut = np.append(0, np.cumsum(gaps))
        even = np.linspace(anchors[0] + below, anchors[-1] - cut[-1] + above, count)
        return np.exp(even + cut[np.searchsorted((anchors - cut + above)[:-1], even)])

    def by_spectrum(self, alphas: Floats) -> Errors:
        """The errors in pieces, from the one eigendecomposition."""
        side, smallest = self._side, self._values.min(initial=np.inf)
        inaccuracies = self._noise / (smallest + alphas)
        is_sound = inaccuracies <= (WANTED_ACCURACY if self.has_factors else LEAST_ACCURACY)
        for k in np.argwhere(~is_sound):
            yield k, slice(None), np.full((1, *self._targets.shape), np.nan)
        if len(sound := np.flatnonzero(is_sound)) == 0:
            return
        arguments = side, self._targets, self._vectors, 1 / (self._values + alphas[sound, None])
        # The leverages are as inaccurate as the eigenvalues.
        slacks = np.maximum(inaccuracies[sound] / LEAST_ACCURACY, LEAST_SLACK)
        pieces = _by_rows(*arguments) if side.of_rows else _by_columns(*arguments, slacks)
        for k, rows, errors in pieces:
            yield sound[k], rows, errors

    @property
    def has_factors(self) -> bool:
        return self._columns.fits_cache

    def by_factors(self, alphas: Iterable[float]) -> Errors:
        """A factorisation for each alpha, whose accuracy does not depend on the features' units."""
        side, targets = self._columns, self._targets
        correlations = side.transposed_times(targets)
        for k, alpha in enumerate(alphas):
            inverse = invert(side, alpha, list(targets))
            coefs = inverse.solve(correlations) if inverse.solutions is None else inverse.solutions
            errors = targets - side.times(coefs)
            for part, block in side.blocks():
                leverages = np.einsum("ij,ij->i", block, inverse.solve(block))
                inflated = _inflated(
                    side, part, errors[None, :, part], leverages[None], LEAST_SLACK
                )
                yield np.array([k]), part, inflated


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
        yield k, slice(None), duals * scales[k, None]


def _by_columns(
    side: Side, targets: Floats, vectors: Floats, shrinkages: Floats, slacks: Floats
) -> Errors:
    n_threads = side.data.n_threads
    coordinates = times(side.transposed_times(targets), vectors.T, n_threads)
    for part, block in side.blocks():
        rotated = times(vectors, block.T, n_threads)
        leverages = times(shrinkages, rotated**2, n_threads)
        for k, fitted in _shrunk_products(coordinates, shrinkages, rotated, n_threads):
            yield k, part, _inflated(side, part, targets[:, part] - fitted, leverages[k], slacks[k])


def _shrunk_products(
    coordinates: Floats, shrinkages: Floats, matrix: Floats, n_threads: int
) -> Iterator[tuple[Indices, Floats]]:
    """Some k at a time, with (coordinates * shrinkages[k]) @ matrix for each."""
    count = ROWS_AT_ONCE // len(coordinates) + 1
    for first in range(0, len(shrinkages), count):
        left = (shrinkages[first : first + count, None] * coordinates).reshape(-1, len(matrix))
        product = times(left, matrix, n_threads).reshape(-1, len(coordinates), matrix.shape[1])
        yield first + np.arange(len(product)), product


def _inflated(
    side: Side, part: slice, errors: Floats, leverages: Floats, least_slack: Floats | float
) -> Floats:
    if side.data.fit_intercept:
        leverages = leverages + side.sqrt_weights[part] ** 2 / side.length
    slacks = 1 - leverages
    slacks[~(slacks.min(axis=1) > least_slack)] = np.nan
    return errors / slacks[:, None]
