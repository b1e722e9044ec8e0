"""Ridge regression's exact leave-one-out errors, for many alphas from one eigendecomposition.

With H the matrix that takes y to the fitted values, leaving row i out turns its error r_i into
r_i / (1 - H_ii). Rifkin and Lippert, "Notes on Regularized Least Squares".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from sklearn.utils import gen_batches

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._kernels.linalg.products import multiply
from ..._types import EPSILON, ROUNDING, Floats, Indices, Mask
from ..linalg.factors import eigendecompose, rows_at_once, times
from .inverses import FLOAT32_RANGE, invert, reciprocal
from .many_targets import Start
from .problem import present_rows
from .products import correlations, fitted_values
from .short_side import Side
from .shrunk_squares import Rotated, shrunk_squares

# Rounding may move the smallest penalised eigenvalue by this share; or, if there is no other
# way to the errors, by the second.
WANTED_ACCURACY, LEAST_ACCURACY = 1e-6, 1e-3
# An eigenvalue matters to the alphas between these multiples of it.
BELOW_EIGENVALUE, ABOVE_EIGENVALUE = 1e-4, 1e2
# With fewer, finding which alphas span the others costs more than it saves.
MANY_TARGETS, FEW_ALPHAS = 32, 8
# A stored value of sparse X costs a product as much as this many dense ones.
SPARSE_COST = 4
VECTORS_AT_ONCE = 32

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
        self._targets = targets if data.weights is None else targets * side.sqrt_weights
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
        side, is_sound = self._side, self._is_sound(alphas)
        for k in np.argwhere(~is_sound):
            yield k, slice(None), np.full((1, *self._targets.shape), np.nan)
        if len(sound := np.flatnonzero(is_sound)) == 0:
            return
        shrinkages, n_threads = 1 / (self._values + alphas[sound, None]), side.data.n_threads
        if self._is_sparse:
            yield from self._by_sparse_products(sound, alphas[sound], shrinkages)
            return
        coordinates = self._coordinates(alphas[sound])
        for part, rotated, factors in self._rotated(alphas[sound]):
            for k, product in _shrunk_products(coordinates, shrinkages, rotated, n_threads):
                errors = product if side.of_rows else self._targets[:, part] - product
                yield sound[k], part, errors * factors[k, None]

    @property
    def _is_sparse(self) -> bool:
        """Whether products with the stored values cost less than with dense blocks of rows."""
        side = self._side
        n_stored = side.data.columns.source.stored.n_stored
        return not side.of_rows and SPARSE_COST * n_stored < len(side) * side.length

    def _by_sparse_products(self, which: Indices, alphas: Floats, shrinkages: Floats) -> Errors:
        """All rows at once, for a few eigenvectors at a time."""
        side, data = self._side, self._side.data
        leverages = np.zeros((len(alphas), side.length))
        for some in gen_batches(len(side), VECTORS_AT_ONCE):
            rotated = fitted_values(data, np.asfortranarray(self._vectors[some]))
            rotated *= rotated
            leverages += multiply(rotated.T, shrinkages[:, some].T, data.n_threads).T
        leverages *= side.sqrt_weights**2
        factors = _inflation(side, slice(None), leverages, self._leverage_errors(alphas))
        for k, alpha, factor in zip(which[:, None], alphas, factors, strict=True):
            errors = self._targets - side.times(self._coefs(alpha))
            yield k, slice(None), (errors * factor)[None]

    def squares_by_spectrum(self, alphas: Floats) -> Floats:
        """The same errors' sums of squares, by alpha and target."""
        side, targets, is_sound = self._side, self._targets, self._is_sound(alphas)
        is_few = len(targets) < MANY_TARGETS or (self._is_sparse and len(alphas) < FEW_ALPHAS)
        if is_few or not (is_sound.any() and len(self._values)):
            return sum_squares(self.by_spectrum(alphas), len(alphas), len(targets))
        squares, alphas = np.full((len(alphas), len(targets)), np.nan), alphas[is_sound]
        shrinkages, coordinates = 1 / (self._values + alphas[:, None]), self._coordinates(alphas)

        def sums(chosen: slice | Mask, dtype: type) -> tuple[Floats, Mask]:
            arguments = targets[chosen], coordinates[chosen], shrinkages, self._rotated(alphas)
            return shrunk_squares(*arguments, not side.of_rows, dtype, side.data.n_threads)

        is_single = side.data.columns.source.stored.parts.values.dtype == np.float32
        is_single &= shrinkages.max() < FLOAT32_RANGE * shrinkages.min()
        found, is_lost = sums(slice(None), np.float32 if is_single else np.float64)
        if is_single and is_lost.any():
            found[:, is_lost] = sums(is_lost, np.float64)[0]
        squares[is_sound] = found
        return squares

    def _is_sound(self, alphas: Floats) -> Mask:
        return self._inaccuracies(alphas) <= (
            WANTED_ACCURACY if self.has_factors else LEAST_ACCURACY
        )

    def _inaccuracies(self, alphas: Floats) -> Floats:
        return self._noise / (self._values.min(initial=np.inf) + alphas)

    def _basis(self, alphas: Floats) -> Floats:
        """The eigenvectors. The rows' form permits any length, and takes one like the columns'."""
        if not (self._side.of_rows and len(self._values)):
            return self._vectors
        return self._vectors * math.sqrt(self._values.min() + alphas.min())

    def _coordinates(self, alphas: Floats) -> Floats:
        if not self._side.of_rows:
            return self._rotated_correlations
        return _combined(self._basis(alphas), self._targets, self._side.data.n_threads)

    @cached_property
    def _correlations(self) -> Floats:
        data, roots = self._side.data, self._side.sqrt_weights
        return correlations(data, self._targets if data.weights is None else self._targets * roots)

    @cached_property
    def _rotated_correlations(self) -> Floats:
        return _combined(self._vectors, self._correlations, self._side.data.n_threads)

    def solutions(self, alphas: Floats) -> Start | None:
        """The coefficients of tall data, at an alpha for each target."""
        return None if self._side.of_rows else Start(self._coefs(alphas), self._correlations)

    def _coefs(self, alphas: Floats | float) -> Floats:
        shrunk = (self._rotated_correlations.T / (self._values[:, None] + alphas)).T
        return _combined(self._vectors.T, shrunk, self._side.data.n_threads)

    def _leverage_errors(self, alphas: Floats) -> Floats:
        """The leverages are as inaccurate as the eigenvalues."""
        return np.maximum(self._inaccuracies(alphas), ROUNDING)

    def _rotated(self, alphas: Floats) -> Rotated:
        side, n_threads, basis = self._side, self._side.data.n_threads, self._basis(alphas)
        shrinkages = 1 / (self._values + alphas[:, None])
        if side.of_rows:
            # Here I - H is alpha * inv(A A.T + alpha), so nothing cancels.
            yield slice(None), basis, reciprocal(times(shrinkages, basis**2, n_threads))
            return
        errors = self._leverage_errors(alphas)
        for part, block in side.blocks():
            rotated = times(basis, block.T, n_threads)
            leverages = times(shrinkages, rotated**2, n_threads)
            yield part, rotated, _inflation(side, part, leverages, errors)

    @property
    def has_factors(self) -> bool:
        return self._columns.fits_cache

    def by_factors(self, alphas: Iterable[float]) -> Errors:
        """A factorisation for each alpha, whose accuracy does not depend on the features' units."""
        side, targets = self._columns, self._targets
        rights = self._correlations
        for k, alpha in enumerate(alphas):
            inverse = invert(side, alpha, list(targets))
            coefs = inverse.solve(rights) if inverse.solutions is None else inverse.solutions
            errors = targets - side.times(coefs)
            for part, block in side.blocks():
                leverages = np.einsum("ij,ij->i", block, inverse.solve(block))
                factors = _inflation(side, part, leverages[None], ROUNDING)
                yield np.array([k]), part, errors[None, :, part] * factors


def _spectrum(side: Side) -> tuple[Floats, Floats]:
    """The Gram matrix's eigenvalues and vectors, without the one that an intercept takes up."""
    gram, size = side.gram(0.0), len(side)
    if side.of_rows and side.data.fit_intercept:
        # Centred rows sum to zero. That direction is given the largest eigenvalue, and dropped.
        unit = side.sqrt_weights / math.sqrt(size)
        gram += np.outer((2 * gram.trace() or 1.0) * unit, unit)
        size -= 1
    values, vectors = eigendecompose(gram)
    return np.maximum(values[:size], 0), vectors[:size]


def _combined(matrix: Floats, rows: Floats, n_threads: int) -> Floats:
    """matrix @ row for each row; in F order if there are many."""
    if len(rows) < MANY_TARGETS:
        return times(rows, matrix.T, n_threads)
    return times(matrix, rows.T, n_threads).T


def sum_squares(pieces: Errors, n_alphas: int, n_targets: int) -> Floats:
    squares = np.zeros((n_alphas, n_targets))
    for k, _, errors in pieces:
        squares[k] += np.einsum("kti,kti->kt", errors, errors)
    return squares


def _shrunk_products(
    coordinates: Floats, shrinkages: Floats, matrix: Floats, n_threads: int
) -> Iterator[tuple[Indices, Floats]]:
    """Some k at a time, with (coordinates * shrinkages[k]) @ matrix for each."""
    count = rows_at_once(matrix.shape[1]) // len(coordinates) + 1
    for first in range(0, len(shrinkages), count):
        left = (shrinkages[first : first + count, None] * coordinates).reshape(-1, len(matrix))
        product = times(left, matrix, n_threads).reshape(-1, len(coordinates), matrix.shape[1])
        yield first + np.arange(len(product)), product


def _inflation(side: Side, part: slice, leverages: Floats, errors: Floats | float) -> Floats:
    """1 / (1 - H_ii), by alpha and row: NaN if the leverages' `errors` leave too few digits."""
    if side.data.fit_intercept:
        leverages = leverages + side.sqrt_weights[part] ** 2 / side.length
    slacks = 1 - leverages
    slacks[~(slacks.min(axis=1) * LEAST_ACCURACY > errors)] = np.nan
    return 1 / slacks
