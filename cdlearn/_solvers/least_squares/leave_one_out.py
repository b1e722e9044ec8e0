"""Ridge regression's exact leave-one-out errors: for many alphas from one eigendecomposition, or
for a few from a Cholesky factor each.

With H the matrix that takes y to the fitted values, leaving row i out turns its error r_i into
r_i / (1 - H_ii). Rifkin and Lippert, "Notes on Regularized Least Squares".
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._data.design import COMBINED_AT_ONCE
from ..._kernels.linalg.definite import invert_upper
from ..._types import EPSILON, ROUNDING, VISIBLE, Floats, Indices, Mask
from .. import costs
from ..linalg.factors import eigendecompose, rows_at_once, times
from .inverses import FLOAT32_RANGE, invert, reciprocal, regular_factor
from .many_targets import Start
from .problem import n_present
from .products import correlations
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

# Which alphas, which rows, and their errors times sqrt(weight), by alpha, target and row.
# An error that rounding would falsify is NaN.
Errors = Iterator[tuple[Indices, slice, Floats]]


class LeaveOneOut:
    """The errors for centred targets, and for alphas beside weights of mean one."""

    def __init__(self, data: Dataset, targets: Floats) -> None:
        # Where X can fit every row, 1 - H_ii vanishes with alpha. Only the rows' form keeps it.
        can_interpolate = n_present(data) <= data.n_features + data.fit_intercept
        self._side = side = Side(data, of_rows=can_interpolate)
        self._columns = Side(data, of_rows=False)
        if not side.fits_cache:
            raise ValueError(
                f"Both sides of X are too long for leave-one-out errors, which need a {len(side)} "
                f"x {len(side)} matrix. Give cv, such as cv=5, or raise "
                "solver_options['cache_size']."
            )
        self._targets = side.weighted(targets)
        self.methods: tuple[str, ...] = ()
        # By alpha, the solutions of the side's normal equations.
        self._solved: dict[float, Floats] = {}

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        self.methods += ("eigendecomposition",)
        return _spectrum(self._side)

    @property
    def _values(self) -> Floats:
        return self._spectrum[0]

    @property
    def _vectors(self) -> Floats:
        return self._spectrum[1]

    @cached_property
    def _noise(self) -> float:
        side = self._side
        return EPSILON * max(self._values.max(initial=0), np.sum(side.norms**2) * side.of_rows)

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

    def prefers_cholesky(self, n_alphas: int) -> bool:
        """Whether a factor for each alpha costs less than the eigendecomposition."""
        side, size = self._side, len(self._side)
        n_stored = side.data.columns.source.stored.n_stored
        # Tall X is multiplied by the eigenvectors, or by each factor's inverse: a triangle.
        entries = SPARSE_COST * n_stored if self._is_sparse else size * side.length
        rotation = 0 if side.of_rows else costs.PRODUCT * entries * size
        share = 1 if self._is_sparse else min(0.5 + COMBINED_AT_ONCE / size / 2, 1)
        by_cholesky = n_alphas * (2 * costs.factor(size) + share * rotation)
        by_spectrum = costs.eigenvectors(size) + rotation
        is_few = n_alphas < FEW_ALPHAS or len(self._targets) < MANY_TARGETS
        return is_few and not self.methods and by_cholesky < by_spectrum

    def by_cholesky(self, alphas: Floats) -> Errors:
        """The errors in pieces, from the inverse of a factor for each alpha."""
        side, targets, n_threads = self._side, self._targets, self._side.data.n_threads
        self.methods += ("cholesky",)
        gram = side.gram(0.0, lifts_mean=True)
        # The shifted matrix, then its factor, and then that factor's inverse.
        matrix = np.empty_like(gram)
        for k, alpha in zip(np.arange(len(alphas))[:, None], alphas.tolist(), strict=True):
            matrix[:] = gram
            matrix.reshape(-1)[:: len(side) + 1] += alpha
            found = regular_factor(side, matrix, alpha)
            if found is None or (error := ROUNDING / found[1]) > WANTED_ACCURACY / VISIBLE:
                yield k, slice(None), np.full((1, *targets.shape), np.nan)
                continue
            x = self._solved[alpha] = found[0].solve(self._rights)
            invert_upper(matrix, n_threads)
            if not side.of_rows:
                yield from self._by_leverages(k, x, matrix.T, np.ones((1, len(side))), error)
                continue
            whole = diagonal = np.einsum("ij,ij->i", matrix, matrix)
            if side.data.fit_intercept:
                # The direction that the intercept takes up is left out of the inverse.
                diagonal = whole - side.sqrt_weights**2 / len(side) / (side.lift + alpha)
            diagonal[~(WANTED_ACCURACY * diagonal > error * whole)] = np.nan
            yield k, slice(None), (x / diagonal)[None]

    def _by_leverages(
        self,
        which: Indices,
        coefs: Floats,
        basis: Floats,
        shrinkages: Floats,
        errors: Floats | float,
    ) -> Errors:
        """For tall X and each alpha's `coefs`. In the basis, inv(M.T @ M + alpha) is diagonal."""
        side, columns = self._side, self._side.data.columns
        height = max(rows_at_once(len(coefs)), len(side))
        for first in range(0, side.length, height):
            part = slice(first, first + height)
            rows, roots = range(side.length)[part], side.sqrt_weights[part]
            leverages = columns.combine_at(rows, basis, shrinkages)
            fitted = columns.combine_at(rows, coefs).reshape(len(which), -1, len(rows))
            if side.data.weights is not None:
                leverages *= roots**2
                fitted *= roots
            misfits = np.subtract(self._targets[:, part], fitted, out=fitted)
            misfits *= _inflation(side, part, leverages, errors)[:, None]
            yield which, part, misfits

    def by_spectrum(self, alphas: Floats) -> Errors:
        """The errors in pieces, from the one eigendecomposition."""
        side, is_sound = self._side, self._is_sound(alphas)
        for k in np.argwhere(~is_sound):
            yield k, slice(None), np.full((1, *self._targets.shape), np.nan)
        if len(sound := np.flatnonzero(is_sound)) == 0:
            return
        shrinkages, n_threads = 1 / (self._values + alphas[sound, None]), side.data.n_threads
        if not side.of_rows:
            shrunk = (shrinkages[:, None] * self._rotated_rights).reshape(-1, len(side))
            coefs = times(shrunk, self._vectors, n_threads)
            errors = self._leverage_errors(alphas[sound])
            yield from self._by_leverages(sound, coefs, self._vectors, shrinkages, errors)
            return
        coordinates = self._coordinates(alphas[sound])
        [(_, basis, factors)] = self._rotated(alphas[sound])
        for k, product in _shrunk_products(coordinates, shrinkages, basis, n_threads):
            yield sound[k], slice(None), product * factors[k, None]

    @property
    def _is_sparse(self) -> bool:
        """Whether products with the stored values cost less than with dense blocks of rows."""
        side = self._side
        n_stored = side.data.columns.source.stored.n_stored
        return not side.of_rows and SPARSE_COST * n_stored < len(side) * side.length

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
            return self._rotated_rights
        return _combined(self._basis(alphas), self._targets, self._side.data.n_threads)

    @cached_property
    def _correlations(self) -> Floats:
        return correlations(self._side.data, self._side.weighted(self._targets))

    @property
    def _rights(self) -> Floats:
        return self._targets if self._side.of_rows else self._correlations

    @cached_property
    def _rotated_rights(self) -> Floats:
        return _combined(self._vectors, self._rights, self._side.data.n_threads)

    def solutions(self, alphas: Floats) -> Start | None:
        """The coefficients of tall data, at an alpha for each target."""
        if self._side.of_rows:
            return None
        return Start(self.coefs(alphas), self._correlations, self.methods[-1])

    def coefs(self, alphas: Floats) -> Floats:
        """At one of the scored alphas for each target. They are as accurate as the errors."""
        side, n_threads = self._side, self._side.data.n_threads
        if self.methods == ("cholesky",):
            x = np.array([self._solved[alpha][k] for k, alpha in enumerate(alphas.tolist())])
        else:
            rotated = self._rotated_rights
            x = _combined(
                self._vectors.T, (rotated.T / (self._values[:, None] + alphas)).T, n_threads
            )
        return side.times(x) if side.of_rows else x

    def are_accurate(self, alphas: Floats) -> bool:
        """Whether their `coefs` need no refinement."""
        if self.methods == ("cholesky",):
            return True
        return bool(self._inaccuracies(alphas).max() <= WANTED_ACCURACY / VISIBLE)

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
