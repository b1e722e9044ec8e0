"""Dense factorisations. QR and eigenvectors come from LAPACK.

Products, Cholesky factors and triangular solves are our own, since they alternate with passes
over X. The threads of BLAS spin after each call, and would halve the speed of the next pass.

A matrix is passed as its vectors, one in each row, and so are several right-hand sides.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._kernels.data.scans import inner
from ..._kernels.linalg.products import add_product, multiply
from ..._kernels.linalg.triangular import factorise_in_place, substitute
from ..._kernels.work import check_interrupt
from ..._types import EPSILON, ROUNDING, Floats, Indices
from .. import costs

# Vectors that are handled one by one. Work between such blocks is a product of matrices.
BLOCK = 48
# With fewer rows on the left, a blocked product would mostly multiply its padding.
FEWEST_ROWS = 6
# This share of the diagonal keeps a singular Gram matrix definite in spite of rounding.
DAMPING = 3e-14


def rows_at_once(width: int) -> int:
    """The height of a temporary block."""
    return costs.BLOCK_ENTRIES // (width or 1) + 1


def times(rows: Floats, matrix: Floats, n_threads: int) -> Floats:
    """rows @ matrix, for one row or several."""
    if rows.ndim == 1 or len(rows) < FEWEST_ROWS:
        return np.einsum("...k,kj->...j", rows, matrix)
    return multiply(rows, matrix, n_threads)


@dataclass(frozen=True)
class Factor:
    """A triangle with upper.T @ upper = G[kept][:, kept], for the Gram matrix G of some vectors.

    The others are combinations of those, with border @ upper = G[dependent][:, kept]. What
    lies below the diagonal of `upper` is never read.
    """

    upper: Floats
    border: Floats
    kept: Indices
    dependent: Indices
    n_threads: int

    def solve(self, rights: Floats) -> Floats:
        """An x with G @ x = right for each right-hand side, zero at the dependent vectors."""
        return self.back_substitute(self.forward_substitute(rights)).reshape(rights.shape)

    def forward_substitute(self, rights: Floats) -> Floats:
        """The first half of `solve`, with a row for each right-hand side."""
        halfway = rights.reshape(-1, rights.shape[-1]).take(self.kept, axis=1)
        _substitute(self.upper, halfway, True, self.n_threads)
        return halfway

    def back_substitute(self, rights: Floats) -> Floats:
        """The second half of `solve`, for contiguous rows, which it overwrites."""
        result = np.zeros((len(rights), len(self.kept) + len(self.dependent)))
        _substitute(self.upper, rights, False, self.n_threads)
        result[:, self.kept] = rights
        return result

    def null_vectors(self, norms: Floats) -> Floats:
        """A null vector of G for each dependent vector whose norm is not zero."""
        if not (len(self.dependent) and (wanted := norms[self.dependent] > 0).any()):
            return np.empty((0, len(norms)))
        vectors = -self.back_substitute(self.border[wanted].copy())
        vectors[np.arange(len(vectors)), self.dependent[wanted]] = 1
        return vectors

    def smallest_eigenvalue(self, norms: Floats) -> float:
        """An estimate for the kept vectors scaled to norm one, by inverse iteration."""
        # Values with no pattern, had more quickly than from a random generator.
        probe, size = np.sin(np.arange(1.0, len(norms) + 1) ** 2), 1.0
        for _ in range(2):
            probe = norms * self.solve(norms * probe / size)
            size = math.sqrt(inner(probe, probe)) or 1.0
            # The inverse of a singular matrix can overflow.
            if not size < math.inf:
                return 0.0
        return 1 / size


def _substitute(upper: Floats, rights: Floats, forwards: bool, n_threads: int) -> None:
    """Solve with upper.T if `forwards`, else with upper, in place."""
    if len(upper) <= 2 * BLOCK or len(rights) < FEWEST_ROWS:
        if rights.size:
            substitute(upper, rights, forwards, n_threads)
        return
    cut = len(upper) // (2 * BLOCK) * BLOCK
    low, high = slice(cut), slice(cut, None)
    first, second = (low, high) if forwards else (high, low)
    coupling = upper[low, high] if forwards else upper[low, high].T
    _substitute(upper[first, first], rights[:, first], forwards, n_threads)
    add_product(rights[:, second], -1, rights[:, first], coupling, n_threads)
    _substitute(upper[second, second], rights[:, second], forwards, n_threads)


def cholesky(gram: Floats, n_threads: int, smallest_pivot: float = 0.0) -> Factor:
    """Factor the lower triangle of a semidefinite matrix, which is overwritten.

    A vector is dependent if it is empty, or its pivot is below this share of its diagonal entry.
    """
    diagonal = gram.diagonal().copy()
    damped = diagonal * (1 + DAMPING) if smallest_pivot else diagonal
    np.fill_diagonal(gram, np.where(diagonal > 0, damped, 1))
    factorise_in_place(gram, n_threads)
    is_kept = (gram.diagonal() ** 2 > smallest_pivot * diagonal) & (diagonal > 0)
    kept, dependent = is_kept.nonzero()[0], (~is_kept).nonzero()[0]
    if not len(dependent):
        return Factor(gram, gram[:0], kept, dependent, n_threads)
    # The row of a vector that truly is dependent holds only rounding, and can be deleted.
    border = np.where(kept < dependent[:, None], gram[:, dependent][kept].T, 0)
    return Factor(gram.take(kept, axis=0).take(kept, axis=1), border, kept, dependent, n_threads)


def triangulate(top: Floats, blocks: Iterable[Floats], n_threads: int) -> Floats:
    """Shorten vectors to the length k of `top`, keeping their inner products with the first k.

    `top` is lower triangular, and each block holds some more entries of every vector.
    """
    size = top.shape[1]
    for block in blocks:
        for first in range(0, size if block.size else 0, BLOCK):
            # A panel at a time, so that Ctrl-C is heard and only k vectors are reduced.
            check_interrupt()
            width = min(BLOCK, size - first)
            panel, later = slice(first, first + width), slice(first + width, None)
            upper, *reflections, _ = lapack.dtpqrt(0, width, top[panel, panel].T, block[:width].T)
            top[panel, panel], block = upper.T, block[width:]
            if len(block):
                rest = top[later, panel].T, block.T
                head, tail, _ = lapack.dtpmqrt(0, *reflections, *rest, trans="T")
                top[later, panel], block = head.T, tail.T
    return top


class PivotedQR:
    """A QR factorisation that takes the longest remaining vector next.

    It ends at a length of `floor`, or of `share` times the first.
    """

    def __init__(
        self, vectors: Floats, n_threads: int, share: float = ROUNDING, floor: float = 0.0
    ) -> None:
        qr = partial(linalg.qr, mode="economic", pivoting=True, check_finite=False)
        basis, triangle, order = interruptibly(qr, vectors.T)
        lengths, order = np.abs(triangle.diagonal()), order.astype(np.intp)
        rank = np.count_nonzero(lengths > max(floor, share * lengths[0]))
        upper, border = triangle[:rank, :rank].copy(), triangle[:rank, rank:].T.copy()
        self._basis = basis[:, :rank]
        self.factor = Factor(upper, border, order[:rank], order[rank:], n_threads)

    def least_squares(self, targets: Floats) -> Floats:
        """For each row of `targets`, the combination of the kept vectors that comes closest."""
        rotated = np.ascontiguousarray(times(targets, self._basis, self.factor.n_threads))
        return self.factor.back_substitute(rotated)

    def echelon_form(self) -> Floats:
        """Every vector as a combination of the kept ones, with a row for each of those."""
        factor = self.factor
        result = np.zeros((len(factor.kept), len(factor.kept) + len(factor.dependent)))
        result[np.arange(len(result)), factor.kept] = 1
        columns = factor.border.copy()
        _substitute(factor.upper, columns, False, factor.n_threads)
        result[:, factor.dependent] = columns.T
        return result


class NullSpace:
    """The orthogonal projection off the null vectors `units * basis[k]`, in echelon form.

    Entries within `error` of zero are made zero. They would otherwise tie a short column,
    whose coefficient is large, to dependencies that it has no part in.
    """

    def __init__(self, basis: Floats, units: Floats, error: float, n_threads: int) -> None:
        self._vectors, self._n_threads = basis, n_threads
        if len(basis):
            vectors = np.where(np.abs(basis) > error, basis, 0) * units
            vectors /= np.abs(vectors).max(axis=1, keepdims=True)
            independent = vectors[PivotedQR(vectors, n_threads).factor.kept]
            # Reflections would mix vectors that have no entry in common. Elimination does not,
            # and leaves a basis that suits the normal equations (Peters and Wilkinson).
            lower = _eliminated(independent.T)
            self._vectors = lower.T
            self._gram = cholesky(multiply(lower.T, lower, n_threads), n_threads)

    def remove(self, x: Floats) -> Floats:
        # The second round removes what rounding left of a large first one.
        for _ in range(2 if len(self._vectors) else 0):
            shares = self._gram.solve(times(x, self._vectors.T, self._n_threads))
            x = x - times(shares, self._vectors, self._n_threads)
        return x


def eigendecompose(gram: Floats) -> tuple[Floats, Floats]:
    """Rising eigenvalues and their vectors, from a lower triangle."""
    values, vectors = interruptibly(np.linalg.eigh, gram)
    return values, vectors.T.copy()


def singular_values(gram: Floats) -> Floats:
    """Those of the vectors with these inner products, falling.

    A pivoted factor of the scaled matrix keeps the small ones that the vectors' units cause, and
    gives zero for those that rounding hides.
    """
    norms = np.sqrt(gram.diagonal())
    units = 1 / np.where(norms > 0, norms, np.inf)
    noise = max(len(gram), 64) * EPSILON
    upper, pivots, rank, _ = lapack.dpstrf(gram * units * units[:, None], tol=noise)
    values, factor = np.zeros(len(gram)), np.triu(upper[:rank]) * norms[pivots - 1]
    values[:rank] = interruptibly(partial(np.linalg.svd, compute_uv=False), factor)
    return values


def _eliminated(tall: Floats) -> Floats:
    """P @ L, of the factors P @ L @ U. LAPACK's own row swaps would wake its threads."""
    both, swaps, _ = interruptibly(lapack.dgetrf, tall)
    lower = np.tril(both, -1) + np.eye(*both.shape)
    for i, j in reversed(list(enumerate(swaps))):
        lower[[i, j]] = lower[[j, i]]
    return lower


def interruptibly(factorise: Callable[[Floats], Any], matrix: Floats) -> Any:
    """LAPACK cannot be interrupted, so a long call runs in a thread that Ctrl-C can leave.

    The call must release the GIL, which SciPy's `lu` and `solve` do not.
    """
    if costs.EIGENVECTORS * matrix.size * min(matrix.shape) < costs.NEGLIGIBLE_TIME:
        return factorise(matrix)
    pool = ThreadPoolExecutor(1)
    running = pool.submit(factorise, matrix)
    pool.shutdown(wait=False)
    while not wait([running], timeout=0.05).done:
        check_interrupt()
    return running.result()
