"""The normal equations of sparse data in which many columns share no row, as a factor's levels do.

Such columns have a diagonal Gram matrix D. With the others and an intercept's column after them,

    [D    C] [u]   [f]
    [C.T  B] [z] = [g]    gives    (B - C.T inv(D) C) z = g - C.T inv(D) f,    u = inv(D) (f - C z).

This Schur complement S is small and well conditioned, and its products need only the sparse C and
B. For one-hot factors those are tables of counts. With T z = (-inv(D) C z, z), the null vectors
of X are the T z for which S z = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._caching import cached_property
from ..._data.dataset import ROWS_TO_LOOK_AT, Dataset
from ..._kernels.data.normal_product import normal_product
from ..._kernels.data.scans import Term, across, along, inner
from ..._kernels.data.sparse_normal import (
    dense_normal,
    linked_columns,
    preceding_columns,
    sparse_normal,
)
from ..._kernels.data.storage import Vectors
from ..._kernels.data.transpose import Transpose
from ..._types import Floats, Indices
from ..costs import ELIMINATION_PRODUCTS, FEWEST_PASSES
from ..linalg.newton_system import Operator
from .factor_equations import FactorEquations, OutOfIterations
from .inverses import SMALLEST_EIGENVALUE, reciprocal
from .problem import Model
from .run import MOST_REFINEMENTS, Run, pending
from .short_side import Side

# Forming the Gram matrix costs about a pass over X for each entry of the longest row.
LONGEST_ROW = 40
# The share of the columns that must go, or the Gram matrix is larger than X and little is gained.
LEAST_SHARE = 0.25
# A level with fewer rows than this is rare.
RARE_LEVEL = 4
# A factor with no more levels is quickest to multiply as a dense vector.
FEW_LEVELS = 16
ENTRY_BYTES = 12


class Elimination(FactorEquations):
    """A solver for (A.T diag(v) A + alpha) w = right, without the columns of the widest factor.

    The Gram matrix's rows are formed for the columns in `formed`, with `bounds` as in
    `sparse_normal`, and in full for those in `dense`. The others are one factor's,
    and symmetry gives those.
    """

    method = "elimination"

    def __init__(
        self,
        data: Dataset,
        edges: Indices,
        budget: float,
        alpha: float,
        dense: Indices,
        formed: Indices,
        bounds: Indices,
    ) -> None:
        super().__init__(data, edges, budget)
        columns, n, self._n_threads = data.columns, data.n_samples, data.n_threads
        block, self._alpha, self._keeps_row_space = self._block, alpha, False
        self._rest = rest = np.r_[: block.start, block.stop : len(columns)]
        sums = None if columns.centring is None else columns.centring.overlap
        self._spare_bytes = data.cache_bytes - ENTRY_BYTES * int(bounds[-1])
        n_threads, rows = self._threads_for(len(rest), len(dense)), _rows(data)
        border = None if sums is None else sums[formed]
        arguments = data.weights, block.start, block.stop, border, bounds, n_threads
        gram = sparse_normal(rows, columns.source.vectors(formed), *arguments)
        in_block = (block.start <= formed) & (formed < block.stop)
        self._C, self._B = gram.take(in_block), gram.take(~in_block)
        self._formed = np.searchsorted(rest, formed[~in_block])
        self._dense = np.searchsorted(rest, dense)
        self._table = dense_normal(rows, dense, data.weights, block.start, block.stop, n_threads)
        self._spare_bytes = data.cache_bytes - ENTRY_BYTES * gram.n_stored - self._table.nbytes

        squares = columns.squared_norms + (0 if sums is None else sums**2 / n)
        squares = np.where(columns.squared_norms > 0, squares + alpha, 0)
        self._inverse_D, diagonal = reciprocal(squares[block]), squares[rest]
        # The intercept has a row of B, but no part in the penalty or the norm.
        self._border, self._is_coef = None, np.ones(len(rest))
        if sums is not None:
            self._border, diagonal = np.append(sums[rest], n), np.append(diagonal, n)
            self._is_coef = np.append(self._is_coef, 0)
            self._table = np.vstack([self._table, sums[dense]])
        self._runs, self._full_diagonal = np.searchsorted(edges, rest, "right"), diagonal
        outside = diagonal - self._column_squares(self._inverse_D)
        self._diagonal = np.where(diagonal > 0, outside, 0)
        if (is_spanned := (outside <= SMALLEST_EIGENVALUE * diagonal) & (diagonal > 0)).any():
            # Any scale would do where S is zero. That of T.T @ T shortens such columns in one step.
            lengths = self._is_coef + self._column_squares(self._inverse_D**2)
            self._diagonal[is_spanned] = lengths[is_spanned]
        self._jacobi = reciprocal(self._diagonal)

    def _threads_for(self, size: int, n_dense: int) -> int:
        """Each further thread that forms part of a Gram matrix needs buffers from the cache."""
        each = size * max(ENTRY_BYTES, 8 * n_dense)
        return min(self._n_threads, 1 + max(self._spare_bytes - each, 0) // each)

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
        is_null = outside < SMALLEST_EIGENVALUE * whole
        return levels, labels, reciprocal(lengths.astype(float)) * is_null

    def _island_step(self, slope: Floats) -> Floats:
        """The constants on islands that shorten w most, given T.T @ w."""
        (levels, labels, inverses), step = self._islands, np.zeros(len(slope))
        step[levels] = -(np.bincount(labels, slope[levels]) * inverses)[labels]
        return step * (self._diagonal > 0)

    def _constant_differences(self) -> Floats:
        size, is_free = len(self._diagonal), False
        ones = [] if self._border is None else [np.eye(1, size, size - 1)[0]]
        for levels, coef in self._spanning_factors():
            if levels == self._block:
                is_free = True
            else:
                ones.append(np.append(coef[self._rest], 0)[:size])
        if not is_free:
            ones = [z - ones[0] for z in ones[1:]]
        return np.reshape(ones, (len(ones), size))

    def _product(self, z: Floats) -> Floats:
        image = across(self._B, z[self._formed], self._n_threads)
        image += np.einsum("jk,k->j", self._table, z[self._dense])
        image += self._is_coef * (self._full_diagonal - self._alpha) * z
        if self._border is not None:
            image += self._border * z[-1]
            image[-1] = inner(self._border, z)
        image[self._formed] = along(self._B, z, self._n_threads)
        image[self._dense] = np.einsum("jk,j->k", self._table, z)
        return image - self._removed(z) + self._alpha * self._is_coef * z

    @cached_property
    def _removed(self) -> Operator:
        """The product with C.T inv(D) C, which is formed if it seems smaller than C."""
        C, inverse_D, size = self._C, self._inverse_D, self._C.length

        def through_C(z: Floats) -> Floats:
            return normal_product(C, inverse_D, z, 0, self._n_threads)[0]

        # Common columns, such as years, may meet all others. The rest meet only in pairs.
        some = _sample(C)
        is_common = across(some, None, 1, Term.PATTERN) > some.n_vectors / 8
        counts = along(some, (~is_common).astype(float), 1, Term.PATTERN)
        [common], [rare] = np.nonzero(is_common), np.nonzero(~is_common)
        n_pairs = inner(counts, counts) * C.n_vectors / some.n_vectors
        if 2 * size * len(common) + n_pairs > C.n_stored:
            return through_C
        columns = Transpose(C, self._n_threads).take(rare)
        bounds = _bounds(columns, int((C.parts.stop - C.parts.start).max()), size)
        needed = ENTRY_BYTES * int(bounds[-1] + C.n_stored) + 8 * size * len(common)
        if needed > self._spare_bytes:
            return through_C
        self._spare_bytes -= needed
        n_threads = self._threads_for(size, len(common))
        pairs = sparse_normal(C, columns, inverse_D, 0, 0, None, bounds, n_threads)
        table = dense_normal(C, common, inverse_D, 0, 0, n_threads)

        def formed(z: Floats) -> Floats:
            image = np.empty(size)
            image[rare] = along(pairs, z, self._n_threads)
            image[common] = np.einsum("jk,j->k", table, z)
            return image

        return formed

    def _stretch(self, z: Floats) -> Floats:
        eliminated = normal_product(self._C, self._inverse_D**2, z, 0, self._n_threads)[0]
        return eliminated + self._is_coef * z

    def _reduce(self, right: Floats) -> Floats:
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


def equations_of_factors(side: Side, alpha: float, n_targets: int) -> Iterator[FactorEquations]:
    """The solvers to try in turn, if the data is one-hot factors and a few other columns."""
    data, passes = side.data, side.passes / n_targets
    if side.of_rows or side.is_cheap or passes < 2 * FEWEST_PASSES:
        return
    stored = data.columns.source.stored
    if stored.n_stored > data.n_samples * min(LONGEST_ROW, data.n_features / 4):
        return
    rows = _rows(data)
    longest = int((rows.parts.stop - rows.parts.start).max())
    # Under an alpha near the rows' squared norms, sweeps need only a few epochs.
    is_easy = 3 * alpha * data.n_samples > inner(side.norms, side.norms)
    if longest > LONGEST_ROW / (3 if is_easy else 1):
        return
    # A few rows reject most other data, and spare a pass over it.
    for some in _sample(rows), rows:
        edges = np.array(_edges_of_runs(some, data.n_threads))
        widths = np.diff(edges)
        has_block = widths.max() >= LEAST_SHARE * data.n_features
        is_factors = not alpha and edges[-1] == data.n_features and len(widths) <= 2 * longest
        if not (has_block or is_factors):
            return
    if not has_block:
        yield FactorEquations(data, edges, passes / 2)
        return
    if is_factors and _is_well_mixed(data, rows, edges, longest):
        yield FactorEquations(data, edges, ELIMINATION_PRODUCTS)
    if not (n_others := data.n_features - int(widths.max())):
        return
    dense, formed = _columns_to_form(edges, data.n_features, stored.n_stored / n_others)
    bounds = _bounds(data.columns.source.vectors(formed), longest, n_others)
    if ENTRY_BYTES * bounds[-1] + 8 * n_others * len(dense) > data.cache_bytes:
        return
    # A product with its S costs a small part of a pass over X.
    yield Elimination(data, edges, 4 * passes, alpha, dense, formed, bounds)


def _columns_to_form(edges: Indices, n_features: int, most_dense: float) -> tuple[Indices, Indices]:
    """The columns whose rows of the Gram matrix are formed in full, and those formed sparsely."""
    widths = np.diff(edges)
    is_block = np.arange(len(widths)) == widths.argmax()
    is_dense = (widths <= FEW_LEVELS) & ~is_block
    if widths[is_dense].sum() > most_dense:
        is_dense &= widths == 1
    is_formed = ~is_dense
    # Of the other factors, that with the fewest levels has the rows that lie furthest apart.
    if len(others := np.flatnonzero(is_formed & ~is_block)):
        is_formed[others[widths[others].argmin()]] = False
    formed = np.r_[np.flatnonzero(np.repeat(is_formed, widths)), edges[-1] : n_features]
    return np.flatnonzero(np.repeat(is_dense, widths)), formed


def _is_well_mixed(data: Dataset, rows: Vectors, edges: Indices, longest: int) -> bool:
    """Whether the rows of one level of the widest factor are no more alike than any others.

    Then conjugate gradients converge before an elimination has formed its tables.
    """
    widths, squares = np.diff(edges), data.columns.squared_norms
    low, high = edges[widths.argmax() :][:2]
    is_other_level = np.repeat(widths > 1, widths) & (squares > 0)
    is_other_level[low:high] = False
    # Where rare levels of two factors meet there are null vectors, which are slow to find.
    has_rare_levels = (data.column_sums**2 < RARE_LEVEL * squares)[is_other_level].any()
    if has_rare_levels or rows.n_vectors < RARE_LEVEL * (high - low):
        return False
    # So many rows hold some hundreds of pairs that share a level.
    size, parts = min(20 * math.isqrt(high - low), rows.n_vectors), rows.parts
    chosen = np.random.default_rng(0).choice(rows.n_vectors, size, replace=False)
    at = parts.start[chosen, None] + np.arange(longest)
    columns = np.where(at < parts.stop[chosen, None], parts.indices.take(at, mode="clip"), -1)
    is_level = (low <= columns) & (columns < high)
    levels, others = np.where(is_level, columns, -1).max(axis=1), np.where(is_level, -1, columns)

    def mean_shared(first: Indices, second: Indices) -> float:
        is_shared = (first[:, :, None] == second[:, None]) & (first >= 0)[:, :, None]
        return np.count_nonzero(is_shared) / len(first)

    order = np.argsort(levels)
    [pairs] = np.nonzero((np.diff(levels[order]) == 0) & (levels[order[1:]] >= 0))
    return len(pairs) > 0 and (
        mean_shared(others[order[pairs]], others[order[pairs + 1]])
        < mean_shared(others[1:], others[:-1]) + 0.1
    )


def _sample(rows: Vectors) -> Vectors:
    return rows.take(np.arange(0, rows.n_vectors, rows.n_vectors // ROWS_TO_LOOK_AT + 1))


def _edges_of_runs(rows: Vectors, n_threads: int) -> list[int]:
    """Where the first runs of columns end: at a column that shares a row with one of them."""
    firsts, edges = np.maximum.accumulate(preceding_columns(rows, n_threads)) + 1, [0]
    while edges[-1] < rows.length and len(edges) <= 2 * LONGEST_ROW:
        edges.append(int(np.searchsorted(firsts, edges[-1], side="right")))
    return edges


def _bounds(columns: Vectors, longest_row: int, size: int) -> Indices:
    """Room for each column's products with `size` others, and with a border."""
    counts = columns.parts.stop - columns.parts.start
    return np.append(0, np.cumsum(np.minimum(counts * longest_row, size) + 1))


def _rows(data: Dataset) -> Vectors:
    source = data.columns.source
    return source.stored_rows() if source.transposed else data.rows.vectors


def refine(
    runs: list[Run],
    system: FactorEquations,
    solve: Operator,
    review: Callable[[Run, Model], Model | None] = lambda run, model: model,
) -> None:
    """Refine each model with what `solve` makes of its gradient.

    `review` is as in `iterate`. Half the epochs are left for other methods.
    """
    for run in pending(runs):
        budget = system.iterations_left = int(min(run.monitor.epochs_left // 2, system.budget))
        model = run.best
        for rounds_left in reversed(range(MOST_REFINEMENTS)):
            try:
                step = solve(run.problem.correlation_at(model))
            except OutOfIterations:
                break
            finally:
                run.count_epochs(budget - system.iterations_left)
                budget = system.iterations_left
            model = run.problem.at_coef(model.coef + step)
            if (reviewed := review(run, model)) is not None or not rounds_left:
                run.offer(reviewed or model, system.method)
            if run.is_over:
                break
