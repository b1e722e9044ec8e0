"""Newton's system (D + A.T @ W @ A) @ x = right, solved in whichever way costs least.

The matrix is a sum of `Curvature`s. One of them may weigh the rows of the data, and the rest are
D. There are three ways:

- a Cholesky factor of the whole matrix;
- on wide data, a factor of inv(W) + A @ inv(D) @ A.T, by Woodbury's identity;
- conjugate gradients, preconditioned by the diagonal, or by a factor that is inexact.

An intercept is a last column of ones in A. Woodbury's identity and the diagonal do not suit it,
so they work on what is left once it is eliminated, which is the system of centred rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from ..._caching import cached_property
from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._types import VISIBLE, Floats
from .. import costs
from .curvatures import Curvature, Diagonal, Weighted
from .factors import DAMPING, cholesky
from .linear_maps import DataMatrix

# How far conjugate gradients cut the residual, and the most iterations that they take.
FORCING, MOST_ITERATIONS = 1e-2, 1000
# Where the data's curvature is this many times D, rounding hides D from a factor.
STIFFEST = 1e11
# Columns with this many times the usual curvature get a dense preconditioner.
HUGE = 1e4

Operator = Callable[[Floats], Floats]


def factored(matrix: Floats, n_threads: int) -> Operator:
    """Solves with a semidefinite matrix, given by its lower triangle, which is overwritten."""
    # An unknown with no curvature must still move, so none is left out of the factor.
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal[:] = np.abs(diagonal) * (1 + DAMPING) + (diagonal == 0)
    return cholesky(matrix, n_threads).solve


class NewtonSystem:
    """Solves one system after another, and learns from each how slow conjugate gradients are.

    No matrix of more than `capacity` rows is formed. `note` is told the methods' names.
    """

    def __init__(
        self, n_threads: int, capacity: int, note: Callable[[str], None] = lambda method: None
    ) -> None:
        self.n_threads, self._capacity, self.note = n_threads, capacity, note
        self._n_iterations = costs.USUAL_ITERATIONS

    def solve(
        self,
        parts: Sequence[Curvature],
        right: Floats,
        metric: Floats | float = 1.0,
        preconditioner: Callable[[], Operator] | None = None,
    ) -> Floats:
        """About inv(sum(parts)) @ right. A residual r is measured by sum(r**2 / metric).

        `preconditioner` makes a better one than the diagonal, if conjugate gradients are chosen.
        """
        hessian = Hessian(parts, len(right))
        is_by_rows = hessian.is_wide(self._capacity)
        size = hessian.n_rows if is_by_rows else hessian.n_features
        direct, iteration = costs.factor(size), costs.krylov_iteration(0.0, len(right))
        for part in parts:
            direct, iteration = direct + part.sum_cost(), iteration + part.cost
        has_room = size <= self._capacity
        most = int(direct / iteration) if has_room else MOST_ITERATIONS
        if not has_room or min(self._n_iterations, 2 * size + 10) <= most:
            precondition = (preconditioner or hessian.jacobi)()
            step, has_converged = self._iterate(hessian, precondition, right, metric, most)
            # An attempt that has cost as much as the factor is given up.
            if has_converged or not has_room:
                return step
        self.note("cholesky")
        solve = hessian.woodbury() if is_by_rows else factored(hessian.summed(), self.n_threads)
        if hessian.is_stiff or (is_by_rows and not hessian.has_diagonal_rest):
            return self._iterate(hessian, solve, right, metric, MOST_ITERATIONS)[0]
        return solve(right)

    def _iterate(
        self,
        hessian: Hessian,
        precondition: Operator,
        right: Floats,
        metric: Floats | float,
        most: int,
    ) -> tuple[Floats, bool]:
        self.note("conjugate_gradients")
        iterates = conjugate_gradients(hessian.times, precondition, right)
        step, _, first_size = next(iterates)
        # The preconditioner's norm hides what is left in huge columns, but the gap does not.
        centred = hessian.centred(right)
        most_left = FORCING * inner(centred, centred / metric)
        for count, (_, residual, size) in enumerate(islice(iterates, most)):
            self._n_iterations = max(self._n_iterations, costs.INEXACT_STEPS * count)
            if size <= FORCING**2 * first_size and inner(residual, residual / metric) <= most_left:
                return step, True
        # With no curvature along the first direction, that direction still descends.
        return step if step.any() else precondition(right), False


class Hessian:
    """A sum of parts, and its approximate inverses."""

    def __init__(self, parts: Sequence[Curvature], size: int) -> None:
        self._parts, self._size, self.n_features, self.n_rows = parts, size, size, size
        self._data: Weighted | None = None
        self._diagonal, self.has_diagonal_rest, self.is_stiff = np.zeros(size), True, False
        for part in parts:
            if (
                self._data is None
                and isinstance(part, Weighted)
                and isinstance(part.matrix, DataMatrix)
                and part.n_used
            ):
                self._data, self._matrix, self._weights = part, part.matrix, part.weights
                self.n_features, self.n_rows = part.matrix.n_features, part.matrix.n_rows
            else:
                self._diagonal[: part.size] += part.diagonal()
                self.has_diagonal_rest &= isinstance(part, Diagonal)
        self._rest = self._diagonal[: self.n_features]
        self._is_regular = self._data is not None and bool(self._rest.min() > 0)
        if self._is_regular:
            self.is_stiff = self._matrix.trace(self._weights, 1 / self._rest) > STIFFEST

    def times(self, v: Floats) -> Floats:
        product = np.zeros(len(v))
        for part in self._parts:
            product[: part.size] += part.times(v[: part.size])
        return product

    def summed(self) -> Floats:
        matrix = np.zeros((self._size, self._size))
        for part in self._parts:
            part.add_to(matrix[: part.size, : part.size])
        return matrix

    def is_wide(self, capacity: int) -> bool:
        """Whether a factor is better had on the side of the rows."""
        # Scale does not harm a factor on the side of the features, so it may be the larger.
        most = self.n_rows + self.is_stiff * max(self.n_rows, 200)
        most = min(most, capacity) if self.has_diagonal_rest else capacity
        return self._is_regular and self.n_features > most

    def woodbury(self) -> Operator:
        """The inverse, if D is diagonal and the system is not stiff."""
        matrix, weights = self._matrix, self._weights
        # An intercept with a share of D takes only a part of the mean out of the rows.
        centre = self._mean / (1 + math.sqrt(self._diagonal[-1] / self._pivot))
        scale, used = 1 / self._rest, np.flatnonzero(weights)
        if self.is_stiff:
            # Huge columns would drown the others in the Gram matrix. With a larger D they
            # shrink, and keep a penalty that is minute beside their curvature.
            scale = 1 / np.maximum(self._curvatures() * (VISIBLE / STIFFEST), self._rest)
        gram = matrix.row_gram(scale)
        if centre.any():
            overlap = matrix.combine(scale * centre) - inner(centre, scale * centre) / 2
            gram -= overlap
            gram -= overlap[:, None]
        gram = gram if len(used) == len(gram) else gram[np.ix_(used, used)]
        np.fill_diagonal(gram, np.maximum(gram.diagonal(), 0) + 1 / weights[used])
        solve_rows, mix = factored(gram, matrix.n_threads), np.zeros(len(weights))

        def solve(right: Floats) -> Floats:
            scores = matrix.combine(scale * right) - inner(centre, scale * right)
            mix[used] = solve_rows(scores[used])
            return scale * (right - matrix.products(mix)[: len(right)] + mix.sum() * centre)

        return self._with_intercept(solve)

    def jacobi(self) -> Operator:
        """The diagonal's inverse, with a dense block for huge columns, which may be collinear.

        With more columns than rows, most eigenvalues are those of D. Scaling every column would
        scatter those, so only the largest are scaled, down to the level of the next.
        """
        if self._data is None or not self._is_regular:
            diagonal = self._diagonal + (0 if self._data is None else self._data.diagonal())
            return lambda residual: residual / np.where(diagonal > 0, diagonal, 1)
        ratios, level, mean = self._curvatures() / self._rest, 1.0, self._mean
        if np.count_nonzero(ratios > 1) > (rank := 3 * self._data.n_used // 4):
            level = -np.partition(-ratios, rank)[rank]
        diagonal, huge = self._rest * (1 + ratios / level), np.flatnonzero(ratios > HUGE * level)
        # Each costs a product, and together they may cost as much as the iterations usually do.
        huge = huge[np.argsort(-ratios[huge])[: costs.USUAL_ITERATIONS // costs.INEXACT_STEPS]]
        block = np.diag(self._rest[huge] * (level - 1))
        for row, j in zip(block, huge, strict=True):
            centred = np.append(np.eye(1, len(mean), int(j)), -mean[j])
            row += self.times(centred[: self._size])[huge]
        solve_block = factored(block, 1) if len(huge) else np.copy

        def precondition(residual: Floats) -> Floats:
            result = residual / diagonal
            result[huge] = level * solve_block(residual[huge])
            return result

        return self._with_intercept(precondition)

    @cached_property
    def _pivot(self) -> float:
        """The intercept's curvature."""
        return float(self._weights.sum() + self._diagonal[-1])

    @cached_property
    def _mean(self) -> Floats:
        """How far the intercept falls as each coefficient rises: the rows' weighted mean."""
        if self._size == self.n_features:
            return np.zeros(self._size)
        return self._matrix.products(self._weights)[:-1] / self._pivot

    def _curvatures(self) -> Floats:
        """What the data adds to the diagonal, once the intercept is eliminated."""
        squares = self._matrix.squares(self._weights)[: self.n_features]
        return np.maximum(squares - self._pivot * self._mean**2, 0)

    def centred(self, right: Floats) -> Floats:
        """A right-hand side once the intercept is eliminated, with a zero in its place."""
        if self._size == self.n_features:
            return right
        return np.append(right[:-1] - right[-1] * self._mean, 0.0)

    def _with_intercept(self, solve_centred: Operator) -> Operator:
        if self._size == self.n_features:
            return solve_centred

        def solve(right: Floats) -> Floats:
            step = solve_centred(self.centred(right)[:-1])
            return np.append(step, right[-1] / self._pivot - inner(self._mean, step))

        return solve
