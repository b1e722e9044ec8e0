"""The Newton step of |w|**2 / 2 + sum(d_i * (A_i @ w + b)**2) / 2 over some rows.

The intercept is eliminated by centring those rows on their weighted mean m, which leaves

    (I + sum(d_i * outer(A_i - m, A_i - m))) @ step = right

It is solved on the side of the features or of the rows, whichever is cheaper, and by
conjugate gradients if neither fits the cache budget.
"""

from __future__ import annotations

import numpy as np

from ..._data.design import Design
from ..._kernels.data.blocks import outer_products
from ..._kernels.data.gram import dense_gram
from ..._kernels.data.scans import Term, across, inner
from ..._kernels.linalg.definite import solve_definite
from ..._types import Floats, Indices, Mask

# How far conjugate gradients cut the residual, and the most iterations that they take.
FORCING, MOST_ITERATIONS = 1e-2, 200
# Past this, a diagonal entry of the rows' system is lost beside the Gram matrix.
STIFFEST = 1e11


class NewtonSystem:
    """Steps for changing subsets of one design's rows, whose d_i are multiples of `costs`."""

    def __init__(self, design: Design, costs: Floats, has_intercept: bool) -> None:
        self._design, self._costs, self._has_intercept = design, costs, has_intercept
        self._summed: Mask = np.zeros(len(design), dtype=bool)
        self._n_changes = 0

    def step(
        self, rows: Indices, multiple: float, gradient: Floats, slope: float
    ) -> tuple[Floats, float]:
        """The steps in w and b, given the derivatives in them. d is multiple * costs."""
        if len(rows) == 0:
            return -gradient, -slope / (multiple * self._costs.mean())
        part, d = self._design.take(rows), multiple * self._costs[rows]
        mean = part.combine(d / d.sum()) if self._has_intercept else np.zeros(part.length)
        right = slope * mean - gradient
        capacity = part.source.gram_capacity
        is_stiff = inner(d, part.squared_norms) > STIFFEST and part.length <= capacity
        if len(rows) <= min(capacity, part.length) and not is_stiff:
            step = self._by_rows(part, d, mean, right)
        elif part.length <= capacity:
            step = self._by_features(rows, multiple, mean, right)
        else:
            step = self._by_conjugate_gradients(part, d, mean, right)
        return step, -slope / d.sum() - inner(mean, step)

    def _by_rows(self, part: Design, d: Floats, mean: Floats, right: Floats) -> Floats:
        """The Woodbury identity."""
        matrix = part.gram().copy()
        if self._has_intercept:
            overlap = part.products(mean) - inner(mean, mean) / 2
            matrix -= overlap
            matrix -= overlap[:, None]
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + 1 / d)
        mix = solve_definite(matrix, part.products(right) - inner(mean, right), part.n_threads)
        return right - part.combine(mix) + mix.sum() * mean

    def _by_features(self, rows: Indices, multiple: float, mean: Floats, right: Floats) -> Floats:
        matrix = multiple * self._sum_of_squares(rows)
        if self._has_intercept:
            stored_mean = self._uncentred(mean)
            matrix -= np.outer(multiple * self._costs[rows].sum() * stored_mean, stored_mean)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0) + 1)
        return solve_definite(matrix, right, self._design.n_threads)

    def _uncentred(self, mean: Floats) -> Floats:
        centring = self._design.centring
        return mean if centring is None else mean + centring.direction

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
        part, weights = self._design.take(rows), self._costs[rows]
        if not part.is_dense:
            return outer_products(part.vectors, weights, part.n_threads)
        total = np.empty((part.length, part.length))
        dense_gram(
            part.vectors,
            np.arange(part.length, dtype=np.intp),
            True,
            weights,
            0,
            total,
            part.n_threads,
        )
        return total

    def _by_conjugate_gradients(
        self, part: Design, d: Floats, mean: Floats, right: Floats
    ) -> Floats:
        """Preconditioned by the diagonal, which undoes the features' scales."""
        squares = across(part.vectors, d, part.n_threads, Term.MOMENTS)[:, 1]
        diagonal = 1 + np.maximum(squares - d.sum() * self._uncentred(mean) ** 2, 0)
        step, residual = np.zeros(len(right)), right.copy()
        direction = residual / diagonal
        size = first_size = inner(residual, direction)
        for _ in range(MOST_ITERATIONS):
            if size <= FORCING**2 * first_size:
                break
            # The weighted scores sum to zero, so the way back needs no centring.
            image = direction + part.combine(
                d * (part.products(direction) - inner(mean, direction))
            )
            length = size / inner(direction, image)
            step += length * direction
            residual -= length * image
            scaled = residual / diagonal
            size, previous = inner(residual, scaled), size
            direction = scaled + size / previous * direction
        return step


def step_cost(design: Design, n_rows: int) -> float:
    """Roughly the nanoseconds that a step on so many rows takes, after the first."""
    row_cost = design.source.stored.n_stored / len(design) * (0.3 if design.is_dense else 1)
    size = min(n_rows, design.length)
    if size > design.source.gram_capacity:
        return 60 * (n_rows * row_cost + 3 * design.length)
    return 0.005 * size**3 + 5 * size**2 + n_rows * row_cost * (1 + size / 200)
