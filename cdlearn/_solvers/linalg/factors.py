"""Cholesky and QR factorisations that set dependent vectors aside.

A matrix is passed as its vectors, one in each row, and so are several right-hand sides.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats, Indices


@dataclass(frozen=True)
class Factor:
    """A triangle with lower @ lower.T = G[kept][:, kept], for the Gram matrix G of some vectors.

    The others are combinations of those, with border @ lower.T = G[dependent][:, kept].
    """

    lower: Floats
    border: Floats
    kept: Indices
    dependent: Indices

    @classmethod
    def of(cls, trapezoid: Floats, order: Indices) -> Factor:
        rank = trapezoid.shape[1]
        return cls(trapezoid[:rank], trapezoid[rank:], order[:rank], order[rank:])

    def solve(self, rights: Floats) -> Floats:
        """An x with G @ x = right for each right-hand side, zero at the dependent vectors."""
        halfway = _substitute(self.lower, rights[..., self.kept], transposed=False)
        return self.back_substitute(halfway)

    def back_substitute(self, rights: Floats) -> Floats:
        """The second half of `solve`."""
        result = np.zeros((*rights.shape[:-1], len(self.kept) + len(self.dependent)))
        result[..., self.kept] = _substitute(self.lower, rights, transposed=True)
        return result

    def null_vectors(self, norms: Floats) -> Floats:
        """A null vector of G for each dependent vector whose norm is not zero."""
        wanted = norms[self.dependent] > 0
        vectors = -self.back_substitute(self.border[wanted])
        vectors[np.arange(len(vectors)), self.dependent[wanted]] = 1
        return vectors

    def smallest_eigenvalue(self, norms: Floats) -> float:
        """An estimate for the kept vectors scaled to norm one, by inverse iteration."""
        probe, size = np.random.default_rng(0).standard_normal(len(norms)), 1.0
        for _ in range(3):
            probe = norms * self.solve(norms * probe / size)
            size = math.sqrt(inner(probe, probe)) or 1.0
        return 1 / size


def _substitute(lower: Floats, rights: Floats, transposed: bool) -> Floats:
    if not rights.size:
        return rights
    return linalg.solve_triangular(lower, rights.T, int(transposed), True, check_finite=False).T


def cholesky(gram: Floats, smallest_pivot: float) -> Factor:
    """Factor the lower triangle of a semidefinite matrix, which is overwritten.

    A vector is dependent if its pivot is no more than this share of its diagonal entry.
    """
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram /= norms
    gram /= norms[:, None]
    upper, order, rank, _ = lapack.dpstrf(gram.T, smallest_pivot, overwrite_a=True)
    return Factor.of(np.tril(upper[:rank].T) * norms[order - 1, None], order - 1)


def triangulate(blocks: Iterable[Floats], size: int) -> Floats:
    """Shorten vectors to `size` entries, keeping their inner products with the first `size`.

    Each block holds some more entries of every vector. This is Householder's QR method.
    """
    top = None
    for block in blocks:
        stacked = block.T if top is None else np.vstack([top, block.T])
        top = linalg.qr(stacked, mode="r", check_finite=False)[0][:size]
    assert top is not None
    return top.T


class PivotedQR:
    """A QR factorisation that takes the longest remaining vector next.

    It ends at a length of `floor`, or of `share` times the first.
    """

    def __init__(self, vectors: Floats, share: float = 4 * EPSILON, floor: float = 0.0) -> None:
        self._basis, upper, order = linalg.qr(vectors.T, mode="economic", pivoting=True)
        lengths = np.abs(upper.diagonal())
        rank = np.count_nonzero(lengths > max(floor, share * lengths[0]))
        self.factor = Factor.of(upper[:rank].T, order)

    def coordinates(self, targets: Floats) -> Floats:
        """Q.T @ target for each target."""
        return targets @ self._basis[:, : len(self.factor.kept)]

    def least_squares(self, targets: Floats) -> Floats:
        """For each target, the combination of the kept vectors that comes closest."""
        return self.factor.back_substitute(self.coordinates(targets))

    def echelon_form(self) -> Floats:
        """Every vector as a combination of the kept ones, with a row for each of those."""
        factor = self.factor
        result = np.zeros((len(factor.kept), len(factor.kept) + len(factor.dependent)))
        result[np.arange(len(result)), factor.kept] = 1
        result[:, factor.dependent] = _substitute(factor.lower, factor.border, transposed=True).T
        return result


class NullSpace:
    """The orthogonal projection off the null vectors `units * basis[k]`, in echelon form.

    Entries within `error` of zero are made zero. They would otherwise tie a short column,
    whose coefficient is large, to dependencies that it has no part in.
    """

    def __init__(self, basis: Floats, units: Floats, error: float) -> None:
        vectors = np.where(np.abs(basis) > error, basis, 0) * units
        self._vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
        self._qr = PivotedQR(self._vectors) if len(basis) else None

    def remove(self, x: Floats) -> Floats:
        if self._qr is not None:
            # The second round removes what rounding left of a large first one.
            for _ in range(2):
                x = x - self._qr.least_squares(x) @ self._vectors
        return x
