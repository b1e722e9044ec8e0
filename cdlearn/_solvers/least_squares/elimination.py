"""The normal equations of sparse data in which many columns share no row, as a factor's levels do.

Such columns have a diagonal Gram matrix D. With the others and an intercept's column after them,

    [D    C] [u]   [f]
    [C.T  B] [z] = [g]    gives    (B - C.T inv(D) C) z = g - C.T inv(D) f,    u = inv(D) (f - C z).

This Schur complement S is small and well conditioned, and its products need only the sparse C and
B. For one-hot factors those are tables of counts. With T z = (-inv(D) C z, z), the null vectors
of X are the T z for which S z = 0. The shortest solution is a minimum over those: see Gould, Hribar
and Nocedal, "On the Solution of Equality Constrained Quadratic Programming Problems".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import ROWS_TO_LOOK_AT, Dataset
from ..._kernels.data.normal_product import normal_product
from ..._kernels.data.scans import Term, across, along, inner
from ..._kernels.data.sparse_normal import linked_columns, preceding_columns, sparse_normal
from ..._kernels.data.storage import Vectors
from ..._kernels.data.transpose import Transpose
from ..._kernels.linalg.conjugate_gradients import conjugate_gradients
from ..._kernels.work import check_interrupt
from ..._types import Floats, Indices
from ..linalg.factors import eigendecompose, times
from .inverses import reciprocal
from .krylov import Operator
from .problem import Model
from .run import Run, pending
from .short_side import FEWEST_PASSES, Side

# Forming the Gram matrix costs about a pass over X for each entry of the longest row.
LONGEST_ROW = 40
# The share of the columns that must go, or the Gram matrix is larger than X and little is gained.
LEAST_SHARE = 0.25
# A column with less than this share of its square outside the eliminated ones lies in their span.
IN_SPAN = 1e-9
# The most by which one solve can cut its residual, and the rise that shows it has met rounding.
BEST_ACCURACY, DIVERGENCE = 1e-12, 1e8
MOST_ROUNDS = 4
# Forming S costs some tens of products, which only a long solve repays.
PRODUCTS_BEFORE_FORMING = 100
ENTRY_BYTES = 12


class OutOfIterations(Exception):
    """Another method must take over."""


class Elimination:
    """A solver for (A.T diag(v) A + alpha) w = right, without the columns in `block`.

    `runs` numbers each column's factor. The Gram matrix's rows are formed for the columns in
    `formed`, with `bounds` as in `sparse_normal`. The others are one factor's, and symmetry gives
    those. Each product with S takes one from `iterations_left`.
    """

    def __init__(
        self,
        data: Dataset,
        alpha: float,
        runs: Indices,
        block: slice,
        formed: Indices,
        bounds: Indices,
    ) -> None:
        columns, n, self._n_threads = data.columns, data.n_samples, data.n_threads
        self._block, self._alpha, self.iterations_left = block, alpha, 0
        self.n_products = 0
        self._rest = rest = np.r_[: block.start, block.stop : len(columns)]
        sums = None if columns.centring is None else columns.centring.overlap
        border = None if sums is None else sums[formed]
        arguments = data.weights, block.start, block.stop, border, bounds, data.n_threads
        gram = sparse_normal(_rows(data), columns.source.vectors(formed), *arguments)
        in_block = (block.start <= formed) & (formed < block.stop)
        self._C, self._B = gram.take(in_block), gram.take(~in_block)
        self._formed = np.searchsorted(rest, formed[~in_block])
        self._removed: Vectors | None = None
        self._spare_bytes = data.cache_bytes - ENTRY_BYTES * gram.n_stored

        squares = columns.squared_norms + (0 if sums is None else sums**2 / n)
        squares = np.where(columns.squared_norms > 0, squares + alpha, 0)
        self._inverse_D, diagonal = reciprocal(squares[block]), squares[rest]
        # The intercept has a row of B, but no part in the penalty or the norm.
        self._border, self._is_coef = None, np.ones(len(rest))
        if sums is not None:
            self._border, diagonal = np.append(sums[rest], n), np.append(diagonal, n)
            self._is_coef = np.append(self._is_coef, 0)
        self._runs, self._full_diagonal = runs[rest], diagonal
        outside = diagonal - self._column_squares(self._inverse_D)
        # Any scale would do where S is zero. The one of T.T @ T shortens such columns in one step.
        lengths = self._is_coef + self._column_squares(self._inverse_D**2)
        self._diagonal = np.where(outside > IN_SPAN * diagonal, outside, lengths) * (diagonal > 0)
        self._jacobi = reciprocal(self._diagonal)

    @classmethod
    def where_it_pays(cls, side: Side, alpha: float, n_targets: int) -> Elimination | None:
        data, passes = side.data, side.passes / n_targets
        if side.of_rows or side.is_cheap or passes < 2 * FEWEST_PASSES:
            return None
        stored = data.columns.source.stored
        if stored.n_stored > data.n_samples * min(LONGEST_ROW, data.n_features / 4):
            return None
        rows = _rows(data)
        longest = int((rows.parts.stop - rows.parts.start).max())
        # Under an alpha near the rows' squared norms, sweeps need only a few epochs.
        is_easy = 3 * alpha * data.n_samples > inner(side.norms, side.norms)
        if longest > LONGEST_ROW / (3 if is_easy else 1):
            return None
        # A few rows reject most other data, and spare a pass over it.
        few = np.arange(0, data.n_samples, data.n_samples // ROWS_TO_LOOK_AT + 1)
        for some in rows.take(few), rows:
            edges = _edges_of_runs(some, data.n_threads)
            widths = np.diff(edges)
            if widths.max() < LEAST_SHARE * data.n_features:
                return None
        block = slice(*edges[(widest := int(widths.argmax())) : widest + 2])
        if not (n_others := data.n_features - int(widths[widest])):
            return None
        runs = np.searchsorted(edges, np.arange(data.n_features), "right") - 1
        # Of the factors, that with the fewest levels has the rows that lie furthest apart.
        mirrored = np.argmin(np.where(widths > 1, widths, data.n_features))
        formed = np.flatnonzero((runs != mirrored) | (runs == widest))
        bounds = _bounds(data.columns.source.vectors(formed), longest, n_others)
        if ENTRY_BYTES * bounds[-1] > data.cache_bytes:
            return None
        return cls(data, alpha, runs, block, formed, bounds)

    def solve(self, right: Floats, accuracy: float) -> Floats:
        """Some w that leaves this share of the residual."""
        reduced = self._reduce(right)
        return self._expand(self._solve_reduced(reduced, self._goal(reduced, accuracy)), right)

    def solve_shortest(self, right: Floats, accuracy: float, null_share: float) -> Floats:
        """The w of smallest norm, but for a null vector of the share `null_share` of it."""
        reduced = self._reduce(right)
        goal = self._goal(reduced, accuracy)
        z = self._solve_reduced(reduced, goal)
        slope = self._reduce(self._expand(z, right))
        step = self._island_step(slope) - times(
            np.einsum("kj,j->k", self._factor_sums, slope), self._factor_sums, 1
        )
        z, slope = z + step, slope + self._stretch(step)
        # A column of tiny values can have a coefficient that would hide all others in the norm.
        coef = self._expand(z, right)
        squared_norm = min(inner(coef, coef), 2 * inner(coef[self._block], coef[self._block]))
        for _ in range(MOST_ROUNDS):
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
    def _islands(self) -> tuple[slice, Indices, Floats]:
        """The next largest factor, and each level's island: the levels that shared rows link it to.

        Last comes 1 / |T z|**2 for each island's indicator z, or zero if that is no null vector.
        """
        [members] = np.nonzero(self._runs == np.bincount(self._runs).argmax())
        levels = slice(members[0], members[-1] + 1)
        labels, ones = linked_columns(self._C, levels.start, levels.stop), np.zeros(self._C.length)
        ones[levels] = self._diagonal[levels] > 0
        outside, whole, lengths = (
            np.bincount(labels, (ones * terms)[levels])
            for terms in (self._multiply(ones), self._full_diagonal, self._stretch(ones))
        )
        return levels, labels, reciprocal(lengths.astype(float)) * (outside < IN_SPAN * whole)

    def _island_step(self, slope: Floats) -> Floats:
        """The constants on islands that shorten w most, given T.T @ w."""
        (levels, labels, inverses), step = self._islands, np.zeros(len(slope))
        step[levels] = -(np.bincount(labels, slope[levels]) * inverses)[labels]
        return step * (self._diagonal > 0)

    @cached_property
    def _factor_sums(self) -> Floats:
        """The null vectors that are constant on each factor, less their parts along the islands'.

        They are orthonormal under T. Most data has no others, and then nothing is left to search.
        """
        size = len(self._diagonal)
        labels, counts = np.unique(self._runs, return_counts=True)
        sums = np.zeros((np.count_nonzero(counts > 1) + size - len(self._runs), size))
        for row, label in zip(sums, labels[counts > 1], strict=False):
            row[: len(self._runs)] = self._runs == label
        if self._border is not None:
            sums[-1, -1] = 1
        sums *= self._diagonal > 0
        sums *= reciprocal(np.sqrt(np.einsum("kj,j->k", sums, self._full_diagonal)))[:, None]
        sums = sums[sums.any(axis=1)]
        values, vectors = _ritz_pairs(sums, self._multiply)
        for null in (nulls := vectors[values < IN_SPAN]):
            image = self._stretch(null)
            null[:] = (null + self._island_step(image)) / math.sqrt(inner(null, image))
        lengths, nulls = _ritz_pairs(nulls, self._stretch)
        return nulls[lengths > IN_SPAN] / np.sqrt(lengths[lengths > IN_SPAN])[:, None]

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
        best, least = np.zeros(len(right)), math.inf
        precondition = partial(np.multiply, self._jacobi)
        for z, _, size in conjugate_gradients(self._multiply, precondition, right):
            if size < least:
                best, least = z.copy(), size
            if not goal < size < DIVERGENCE * least:
                break
        return best

    def _multiply(self, z: Floats) -> Floats:
        """S @ z"""
        check_interrupt()
        if self.n_products == PRODUCTS_BEFORE_FORMING:
            self._form_removed()
        self.n_products += 1
        if self.iterations_left < 1:
            raise OutOfIterations
        self.iterations_left -= 1
        image = across(self._B, z[self._formed], self._n_threads)
        image += self._is_coef * (self._full_diagonal - self._alpha) * z
        if self._border is not None:
            image += self._border * z[-1]
            image[-1] = inner(self._border, z)
        image[self._formed] = along(self._B, z, self._n_threads)
        if self._removed is None:
            image -= normal_product(self._C, self._inverse_D, z, 0, self._n_threads)[0]
        else:
            image -= along(self._removed, z, self._n_threads)
        return image + self._alpha * self._is_coef * z

    def _form_removed(self) -> None:
        """C.T inv(D) C, if it is sure to have fewer entries than a product with C reads."""
        C, n_threads = self._C, self._n_threads
        counts, size = across(C, None, n_threads, Term.PATTERN), C.length
        lengths = C.parts.stop - C.parts.start
        # Common columns, such as years, may meet all others. The rest meet only in pairs.
        is_rare = counts < size
        rare = along(C, is_rare.astype(float), n_threads, Term.PATTERN)
        if 2 * size * np.count_nonzero(~is_rare) + inner(rare, rare) > C.n_stored:
            return
        columns = Transpose(C, n_threads).take(np.arange(size))
        bounds = _bounds(columns, int(lengths.max()), size)
        if ENTRY_BYTES * bounds[-1] <= self._spare_bytes:
            arguments = self._inverse_D, 0, 0, None, bounds, n_threads
            self._removed = sparse_normal(C, columns, *arguments)

    def _stretch(self, z: Floats) -> Floats:
        """T.T @ T @ z"""
        eliminated = normal_product(self._C, self._inverse_D**2, z, 0, self._n_threads)[0]
        return eliminated + self._is_coef * z

    def _reduce(self, right: Floats) -> Floats:
        """T.T @ right"""
        reduced = -across(self._C, self._inverse_D * right[self._block], self._n_threads)
        reduced[: len(self._rest)] += right[self._rest]
        return reduced

    def _expand(self, z: Floats, right: Floats) -> Floats:
        coef = np.empty(len(right))
        coef[self._rest] = z[: len(self._rest)]
        explained = along(self._C, z, self._n_threads)
        coef[self._block] = self._inverse_D * (right[self._block] - explained)
        return coef

    def _column_squares(self, weights: Floats) -> Floats:
        return across(self._C, weights, self._n_threads, Term.MOMENTS)[:, 1]


def _edges_of_runs(rows: Vectors, n_threads: int) -> list[int]:
    """Where the first runs of columns end: at a column that shares a row with one of them."""
    firsts, edges = np.maximum.accumulate(preceding_columns(rows, n_threads)) + 1, [0]
    while edges[-1] < rows.length and len(edges) <= 2 * LONGEST_ROW:
        edges.append(int(np.searchsorted(firsts, edges[-1], side="right")))
    return edges


def _ritz_pairs(basis: Floats, multiply: Operator) -> tuple[Floats, Floats]:
    """The eigenvalues of basis @ M @ basis.T, and the combinations of its rows that have them."""
    if not len(basis):
        return np.empty(0), basis
    images = np.array([*map(multiply, basis)])
    values, vectors = eigendecompose(np.einsum("kj,lj->kl", basis, images), 1)
    return values, times(vectors, basis, 1)


def _bounds(columns: Vectors, longest_row: int, size: int) -> Indices:
    """Room for each column's products with `size` others, and with a border."""
    counts = columns.parts.stop - columns.parts.start
    return np.append(0, np.cumsum(np.minimum(counts * longest_row, size) + 1))


def _rows(data: Dataset) -> Vectors:
    source = data.columns.source
    return source.stored if source.transposed else data.rows.vectors


def eliminate(
    runs: list[Run],
    side: Side,
    system: Elimination,
    solve: Operator,
    review: Callable[[Run, Model], Model | None] = lambda run, model: model,
) -> None:
    """Refine each model with what `solve` makes of its gradient.

    `review` is as in `iterate`. Half the epochs are left for other methods.
    """
    for run in pending(runs):
        # A product with S costs a small part of a pass over X.
        budget = system.iterations_left = int(
            min(run.monitor.epochs_left // 2, 4 * side.passes / len(runs))
        )
        model = run.best
        for rounds_left in reversed(range(MOST_ROUNDS)):
            try:
                step = solve(run.problem.correlation_at(model))
            except OutOfIterations:
                break
            finally:
                run.count_epochs(budget - system.iterations_left)
                budget = system.iterations_left
            model = run.problem.at_coef(model.coef + step)
            if (reviewed := review(run, model)) is not None or not rounds_left:
                run.offer(reviewed or model, "elimination")
            if run.is_over:
                break
