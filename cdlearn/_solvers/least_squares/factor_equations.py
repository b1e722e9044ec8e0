"""The normal equations of one-hot factors, and the shortest of their solutions.

A factor is a run of neighbouring columns that share no row. Conjugate gradients converge quickly
once the columns are scaled, but then leave the row space. So they solve S z = T.T @ right, for
w = T z, and w is then shortened along the T z for which S z = 0: see Gould, Hribar and Nocedal, "On
the Solution of Equality Constrained Quadratic Programming Problems". Here S is the Gram matrix and
T the identity. `Elimination` has smaller ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._kernels.work import check_interrupt
from ..._types import Floats, Indices
from ..linalg.factors import eigendecompose, times
from .inverses import SMALLEST_EIGENVALUE, reciprocal
from .products import gram_product
from .run import MOST_REFINEMENTS

# The most by which one solve can cut its residual, and the rise that shows it has met rounding.
BEST_ACCURACY, DIVERGENCE = 1e-12, 1e8
# Among columns whose norms differ by less, scaling saves no more iterations than it costs to undo.
WIDE_SPREAD = 10


class OutOfIterations(Exception):
    """Another method must take over."""


class FactorEquations:
    """A solver for A.T diag(v) A @ w = right. `edges` are those of the factors.

    Each product with S takes one from `iterations_left`. Past `budget` of them for one target,
    another method would have been quicker.
    """

    method = "conjugate_gradients"

    def __init__(self, data: Dataset, edges: Indices, budget: float) -> None:
        self._data, self._edges, self.budget, self.iterations_left = data, edges, budget, 0
        widest = int(np.diff(edges).argmax())
        self._block = slice(*edges[widest : widest + 2])
        self._diagonal = squares = data.columns.squared_norms
        least = squares.min(where=squares > 0, initial=np.inf)
        self._keeps_row_space = bool(squares.max() < WIDE_SPREAD**2 * least)
        self._jacobi = (squares > 0) * 1.0 if self._keeps_row_space else reciprocal(squares)

    def solve(self, right: Floats, accuracy: float) -> Floats:
        """Some w that leaves this share of the residual."""
        reduced = self._reduce(right)
        return self._expand(self._solve_reduced(reduced, self._goal(reduced, accuracy)), right)

    def solve_shortest(self, right: Floats, accuracy: float, null_share: float) -> Floats:
        """The w of smallest norm, but for a null vector of the share `null_share` of it."""
        if self._keeps_row_space:
            return self.solve(right, accuracy)
        reduced = self._reduce(right)
        goal = self._goal(reduced, accuracy)
        z = self._solve_reduced(reduced, goal)
        slope = self._reduce(self._expand(z, right))
        sums = self._factor_sums
        step = self._island_step(slope) - times(np.einsum("kj,j->k", sums, slope), sums, 1)
        z, slope = z + step, slope + self._stretch(step)
        # A column of tiny values can have a coefficient that would hide all others in the norm.
        coef = self._expand(z, right)
        squared_norm = min(inner(coef, coef), 2 * inner(coef[self._block], coef[self._block]))
        for _ in range(MOST_REFINEMENTS):
            z += self._shortening(slope, null_share, squared_norm)
            # That step was not exactly a null vector.
            repair = self._solve_reduced(reduced - self._multiply(z), goal)
            z += repair
            coef, change = self._expand(z, right), self._stretch(repair)
            if inner(repair, change) <= null_share**2 * inner(coef, coef):
                return coef
            slope += change
        raise OutOfIterations

    @cached_property
    def _factor_sums(self) -> Floats:
        """The null vectors among factors that span the constant, less their parts along islands.

        They are orthonormal under T. Most data has no others, and then nothing is left to search.
        """
        nulls = self._constant_differences()
        images = np.empty_like(nulls)
        for null, image in zip(nulls, images, strict=True):
            image[:] = self._stretch(null)
            length = math.sqrt(inner(null, image))
            # What remains is orthogonal to the islands, so the image may keep its part along them.
            null += self._island_step(image)
            null /= length
            image /= length
        if not len(nulls):
            return nulls
        lengths, mixes = eigendecompose(np.einsum("kj,lj->kl", nulls, images))
        is_kept = lengths > SMALLEST_EIGENVALUE
        return times(mixes[is_kept], nulls, 1) / np.sqrt(lengths[is_kept])[:, None]

    def _constant_differences(self) -> Floats:
        """Null vectors of S, from the factors whose combinations give a column of ones."""
        ones = [z for _, z in self._spanning_factors()]
        if not self._data.fit_intercept:
            ones = [z - ones[0] for z in ones[1:]]
        return np.reshape(ones, (len(ones), len(self._diagonal)))

    def _spanning_factors(self) -> Iterator[tuple[slice, Floats]]:
        """Each factor that spans the column of ones, and the w that gives that column."""
        data, n = self._data, self._data.n_samples
        sums, squares = data.column_sums, data.columns.squared_norms
        multiples = sums * reciprocal(squares + data.fit_intercept * sums**2 / n) * (squares > 0)
        for levels in map(slice, self._edges, self._edges[1:]):
            is_whole = inner(sums[levels].copy(), multiples[levels]) > (1 - SMALLEST_EIGENVALUE) * n
            if is_whole and levels.stop - levels.start > 1:
                coef = np.zeros(len(sums))
                coef[levels] = multiples[levels]
                yield levels, coef

    def _island_step(self, slope: Floats) -> Floats:
        """The step along further null vectors that shortens w most, given T.T @ w."""
        return np.zeros(len(slope))

    def _shortening(self, slope: Floats, accuracy: float, squared_norm: float) -> Floats:
        """The null vector of S that shortens w most. `slope` is T.T @ w, and is kept in step.

        Only its part outside the range of S matters, so each projection drops the other.
        """
        # In the norm that the solves use, a null vector can be this much shorter.
        goal = accuracy**2 * squared_norm / self._diagonal.max()
        goal = max(goal, self._goal(slope, BEST_ACCURACY))

        def project(residual: Floats) -> Floats:
            null = self._jacobi * residual
            null -= self._solve_reduced(self._multiply(null), goal)
            np.multiply(self._diagonal, null, out=residual)
            return null

        steps = conjugate_gradients(self._stretch, project, -slope)
        step, residual, size = next(steps)
        # The same arrays are updated in place. An error is larger than the residual that it leaves.
        while size > 100 * goal:
            *_, size = next(steps, (0.0,))
        slope[:] = -residual
        return step

    def _goal(self, right: Floats, accuracy: float) -> float:
        return max(accuracy, BEST_ACCURACY) ** 2 * inner(right, self._jacobi * right)

    def _solve_reduced(self, right: Floats, goal: float) -> Floats:
        """The mix of the iterates with the least residual, which is that of MINRES.

        It settles where the iterates do not: if part of `right` is outside the range of S.
        """
        steps = conjugate_gradients(self._multiply, partial(np.multiply, self._jacobi), right)
        best, least = np.zeros(len(right)), next(steps)[-1]
        for z, _, size in steps if least > goal else ():
            # The residuals are orthogonal, so each iterate weighs one over its squared residual.
            share = least / (least + size)
            best += share * (z - best)
            least = share * size
            # Where nothing is left to shorten, an unfinished solve is of use too.
            is_spent = self._keeps_row_space and self.iterations_left < 1
            if is_spent or not (goal < least and size < DIVERGENCE * least):
                break
        return best

    def _multiply(self, z: Floats) -> Floats:
        check_interrupt()
        if self.iterations_left < 1:
            raise OutOfIterations
        self.iterations_left -= 1
        return self._product(z)

    def _product(self, z: Floats) -> Floats:
        """S @ z"""
        return gram_product(self._data, z)

    def _stretch(self, z: Floats) -> Floats:
        """T.T @ T @ z"""
        return z.copy()

    def _reduce(self, right: Floats) -> Floats:
        """T.T @ right"""
        return right.copy()

    def _expand(self, z: Floats, right: Floats) -> Floats:
        """The w that z stands for."""
        return z.copy()
