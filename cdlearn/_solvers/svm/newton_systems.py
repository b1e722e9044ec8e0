"""The Newton step of |w|**2 / 2 + sum(d_i * (A_i @ w + b)**2) / 2 over some rows.

The intercept is eliminated by centring those rows on their weighted mean m, which leaves

    (I + sum(d_i * outer(A_i - m, A_i - m))) @ step = right

It is solved by a factor on the side of the features or of the rows, whichever is smaller, or by
conjugate gradients where those are cheaper or no factor fits the cache budget.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import Term, inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._kernels.linalg.definite import solve_definite
from ..._types import Floats, Indices, Mask
from .. import costs
from ..monitor import Monitor
from .problem import SupportVectorDual

# How far conjugate gradients cut the residual, and the most iterations that they take.
FORCING, MOST_ITERATIONS = 1e-2, 1000
# Their steps are inexact, so it takes several to match one from a factor. The usual iterations
# of those steps together:
INEXACT_STEPS, USUAL_ITERATIONS = 3, 90
# Past this total curvature, rounding hides the identity from a factor.
STIFFEST = 1e11
# A share of its own diagonal that keeps a rounded matrix definite.
DAMPING = 1e-14
# Columns with this many times the usual curvature, up to a number, get a dense preconditioner.
HUGE, LARGEST_BLOCK = 1e4, 32

Operator = Callable[[Floats], Floats]


class NewtonSystem:
    """Steps for changing subsets of a problem's rows, whose d_i are multiples of their costs."""

    def __init__(self, problem: SupportVectorDual, monitor: Monitor) -> None:
        self._design, self._costs = problem.design, problem.costs
        self._has_intercept, self._monitor = problem.has_intercept, monitor
        self._summed: Mask = np.zeros(len(self._design), dtype=bool)
        self._n_changes, self._n_iterations = 0, USUAL_ITERATIONS

    def step(self, rows: Indices, multiple: float, derivatives: Floats) -> Floats:
        """The step in (w, b), given the derivatives in them. d is multiple * costs."""
        gradient, slope = derivatives[:-1], derivatives[-1]
        if len(rows) == 0:
            return -np.append(gradient, slope / (multiple * self._costs.mean()))
        part, d = self._design.take(rows), multiple * self._costs[rows]
        mean = part.combine(d / d.sum()) if self._has_intercept else np.zeros(part.length)
        right = slope * mean - gradient
        direct, iterative = costs.step_on_rows(self._design, len(rows), self._n_iterations)
        is_stiff = inner(d, part.squared_norms) > STIFFEST
        # Scale does not harm a factor on the side of the features, so it may be the larger.
        most_features = min(len(rows) + is_stiff * max(len(rows), 200), part.source.gram_capacity)

        def multiply(v: Floats) -> Floats:
            # The weighted scores sum to zero, so the way back needs no centring.
            return v + part.combine(d * (part.products(v) - inner(mean, v)))

        if iterative <= direct:
            solve = _block_jacobi(multiply, _curvatures(part, d, mean), len(rows))
        elif part.length <= most_features:
            solve = self._by_features(rows, multiple, mean, is_stiff)
        else:
            solve = self._by_rows(part, d, mean, is_stiff)
        # The factor of a stiff system is inexact, and serves as a preconditioner.
        if direct < iterative and not is_stiff:
            step = solve(right)
        else:
            step = self._by_conjugate_gradients(multiply, solve, right, is_stiff)
        return np.append(step, -slope / d.sum() - inner(mean, step))

    def _by_rows(self, part: Design, d: Floats, mean: Floats, is_stiff: bool) -> Operator:
        """The Woodbury identity."""
        self._monitor.note("cholesky")
        scale: Floats | float = 1.0
        if is_stiff:
            # Huge columns would drown the others in the Gram matrix. With 1 / scale in place
            # of I they shrink, and keep a penalty that is minute beside their curvature.
            scale = 1 / np.maximum(_curvatures(part, d, mean) * (100 / STIFFEST), 1)
            source = part.source.over(part.vectors, scale)
            part, mean = Design(source, part.weighted_squares(scale), None), _uncentred(part, mean)
        matrix = part.gram().copy()
        if self._has_intercept:
            overlap = part.products(scale * mean) - inner(mean, scale * mean) / 2
            matrix -= overlap
            matrix -= overlap[:, None]
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + 1 / d)

        def solve(right: Floats) -> Floats:
            scores = part.products(scale * right) - inner(mean, scale * right)
            mix = solve_definite(matrix, scores, part.n_threads)
            return scale * (right - part.combine(mix) + mix.sum() * mean)

        return solve

    def _by_features(
        self, rows: Indices, multiple: float, mean: Floats, is_stiff: bool
    ) -> Operator:
        self._monitor.note("cholesky")
        # A stiff system has no digits to spare for the rounding of an updated sum.
        matrix = multiple * (self._outer_products(rows) if is_stiff else self._sum_of_squares(rows))
        identity = 1 + DAMPING * matrix.diagonal()
        if self._has_intercept:
            stored_mean = _uncentred(self._design, mean)
            matrix -= np.outer(multiple * self._costs[rows].sum() * stored_mean, stored_mean)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + identity)
        return lambda right: solve_definite(matrix, right, self._design.n_threads)

    def _sum_of_squares(self, rows: Indices) -> Floats:
        """sum(costs_i * outer(S_i, S_i)), updated from the last call's if few rows differ."""
        wanted = np.zeros(len(self._design), dtype=bool)
        wanted[rows] = True
        changed = np.flatnonzero(wanted != self._summed)
        # Counting all changes since the last fresh sum also keeps rounding from piling up.
        self._n_changes += len(changed)
        if len(changed) >= len(rows) or self._n_changes > 4 * len(rows):
            self._sum, self._n_changes = self._outer_products(rows), 0
        else:
            if len(joined := changed[wanted[changed]]):
                self._sum += self._outer_products(joined)
            if len(left := changed[~wanted[changed]]):
                self._sum -= self._outer_products(left)
        self._summed = wanted
        return self._sum

    def _outer_products(self, rows: Indices) -> Floats:
        return self._design.take(rows).outer_products(self._costs[rows])

    def _by_conjugate_gradients(
        self, multiply: Operator, precondition: Operator, right: Floats, is_stiff: bool
    ) -> Floats:
        self._monitor.note("conjugate_gradients")
        iterates = conjugate_gradients(multiply, precondition, right)
        step, _, first_size = next(iterates)
        # The preconditioner's norm hides what is left in huge columns, but the gap does not.
        most_left = FORCING * inner(right, right) if is_stiff else np.inf
        for count, (_, residual, size) in enumerate(islice(iterates, MOST_ITERATIONS)):
            self._n_iterations = max(self._n_iterations, INEXACT_STEPS * count)
            if size <= FORCING**2 * first_size and inner(residual, residual) <= most_left:
                break
        # With no curvature along the first direction, that direction still descends.
        return step if step.any() else precondition(right)


def _uncentred(design: Design, mean: Floats) -> Floats:
    return mean if design.centring is None else mean + design.centring.direction


def _curvatures(part: Design, d: Floats, mean: Floats) -> Floats:
    """The system's diagonal, less the identity."""
    squares = part.position_sums(d, Term.MOMENTS)[:, 1]
    return np.maximum(squares - d.sum() * _uncentred(part, mean) ** 2, 0)


def _block_jacobi(multiply: Operator, curvatures: Floats, n_rows: int) -> Operator:
    """A preconditioner: the diagonal, and a dense block for huge columns, which may be collinear.

    With more columns than rows, most eigenvalues are 1. Scaling every column would scatter
    those, so only the largest are scaled, down to the level of the next.
    """
    rank = 3 * n_rows // 4
    level = max(-np.partition(-curvatures, rank)[rank], 1) if rank < len(curvatures) else 1
    diagonal = 1 + curvatures / level
    huge = np.flatnonzero(diagonal > HUGE)
    huge = huge[np.argsort(-diagonal[huge])[:LARGEST_BLOCK]]
    block = np.eye(len(huge)) * (level - 1)
    for row, j in zip(block, huge, strict=True):
        row += multiply(np.eye(1, len(diagonal), int(j))[0])[huge]

    def precondition(residual: Floats) -> Floats:
        result = residual / diagonal
        if len(huge):
            result[huge] = level * solve_definite(block, residual[huge], 1)
        return result

    return precondition
