"""Dense factorisations on our own threads: those of LAPACK would ignore n_jobs.

A matrix is passed as its vectors, one in each row, and so are several right-hand sides.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.householder import reduce_rows
from ..._kernels.linalg.products import add_product, multiply
from ..._kernels.linalg.triangular import factorise_in_place, substitute
from ..._kernels.work import check_interrupt
from ..._types import EPSILON, Floats, Indices

# Vectors that are handled one by one. Work between such blocks is a product of matrices.
BLOCK = 48
# With fewer rows on the left, a blocked product would mostly multiply its padding.
FEWEST_ROWS = 6
# The eigenvectors of a matrix of this size take some hundredths of a second.
QUICK_TO_DECOMPOSE = 400
# This share of the diagonal keeps a singular Gram matrix definite in spite of rounding.
DAMPING = 3e-14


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


def _reflect(rows: Floats, reflectors: Floats, n_threads: int) -> None:
    """Apply the reflections in turn to each row, as products (Schreiber and Van Loan's form)."""
    if rows.size:
        overlaps = multiply(reflectors, reflectors.T, n_threads)
        np.fill_diagonal(overlaps, 1)
        shares = multiply(rows, reflectors.T, n_threads)
        _substitute(overlaps, shares, True, n_threads)
        add_product(rows, -1, shares, reflectors, n_threads)


def triangulate(top: Floats, blocks: Iterable[Floats], n_threads: int) -> Floats:
    """Shorten vectors to the length k of `top`, keeping their inner products with the first k.

    `top` is lower triangular, and each block holds some more entries of every vector.
    """
    size = top.shape[1]
    for block in blocks:
        for first in range(0, size, BLOCK):
            # The triangle's later columns are zero in these rows, so they take no part.
            last = min(first + BLOCK, size)
            rows = np.hstack([top[first:, first:last], block]).copy(order="C")
            reflectors, _ = reduce_rows(rows[: last - first], False, n_threads)
            _reflect(rows[last - first :], reflectors, n_threads)
            top[first:, first:last] = rows[:, : last - first]
            block = rows[last - first :, last - first :]
    return top


class PivotedQR:
    """A QR factorisation that takes the longest remaining vector next.

    It ends at a length of `floor`, or of `share` times the first.
    """

    def __init__(
        self, vectors: Floats, n_threads: int, share: float = 4 * EPSILON, floor: float = 0.0
    ) -> None:
        lower = np.array(vectors, order="C")
        reflectors, (order, self._entries) = reduce_rows(lower, True, n_threads)
        lengths = np.abs(lower.diagonal())
        rank = np.count_nonzero(lengths > max(floor, share * lengths[0]))
        self._reflectors, upper = reflectors[:rank], lower[:rank, :rank].T.copy()
        self.factor = Factor(upper, lower[rank:, :rank], order[:rank], order[rank:], n_threads)

    def least_squares(self, targets: Floats) -> Floats:
        """For each target, the combination of the kept vectors that comes closest."""
        rotated = np.atleast_2d(targets).take(self._entries, axis=1)
        for v in self._reflectors:
            rotated -= np.einsum("tj,j->t", rotated, v)[:, None] * v
        found = self.factor.back_substitute(rotated[:, : len(self._reflectors)])
        return found if targets.ndim == 2 else found[0]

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
        self._qr, self._n_threads = None, n_threads
        if len(basis):
            vectors = np.where(np.abs(basis) > error, basis, 0) * units
            self._vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
            self._qr = PivotedQR(self._vectors, n_threads)

    def remove(self, x: Floats) -> Floats:
        if self._qr is not None:
            # The second round removes what rounding left of a large first one.
            for _ in range(2):
                x = x - times(self._qr.least_squares(x), self._vectors, self._n_threads)
        return x


def eigendecompose(gram: Floats) -> tuple[Floats, Floats]:
    """Rising eigenvalues and their vectors, from a lower triangle, by LAPACK."""
    if len(gram) <= QUICK_TO_DECOMPOSE:
        values, vectors = np.linalg.eigh(gram)
    else:
        # LAPACK cannot be interrupted, so it runs in a thread that Ctrl-C can leave behind.
        pool = ThreadPoolExecutor(1)
        running = pool.submit(np.linalg.eigh, gram)
        pool.shutdown(wait=False)
        while not wait([running], timeout=0.05).done:
            check_interrupt()
        values, vectors = running.result()
    return values, vectors.T.copy()
