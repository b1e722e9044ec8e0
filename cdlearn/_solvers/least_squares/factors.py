"""Small factorisations of M.T @ M, for the matrix M of a `Side`.

Rank is judged with each column of M measured against its own rounding error, so a column is
never dropped for its units alone. The smallest norm is still that of the user's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._kernels.data.gram import dense_gram
from ..._kernels.data.scans import inner
from ..._types import EPSILON, Floats, Indices
from .krylov import Operator
from .short_side import Side

# Of a Gram matrix with a unit diagonal: below this, refinement cannot be trusted to converge.
SMALLEST_EIGENVALUE = 1e-9
# Multiplications past which a QR factorisation is tried only after the Gram matrix's spectrum.
AFFORDABLE_QR = 1e9
# Typical values within this factor of one have products that float32 can sum.
FLOAT32_RANGE = 1e10


def _solving_with(factor: Floats) -> Operator:
    return lambda pull: lapack.dpotrs(factor, pull)[0]


def _factorise(gram: Floats) -> Floats | None:
    """The Cholesky factor, written over the lower triangle of `gram`, if there is one."""
    factor, failure = lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
    return None if failure else factor


def ridge_inverse(side: Side, alpha: float) -> Operator:
    """inv(M.T @ M + alpha), damped further only if rounding has made that indefinite."""
    damping = 0.0
    while True:
        gram = side.gram()
        np.fill_diagonal(gram, gram.diagonal() * (1 + damping) + alpha)
        if (factor := _factorise(gram)) is not None:
            return _solving_with(factor)
        damping = max(1e-12, 1000 * damping)


def is_accurate(inverse: Operator, norms: Floats, noise: float = 0.0) -> bool:
    """Whether a factored matrix with the diagonal roots**2 is well conditioned but for that."""
    # Inverse iteration finds a small eigenvalue at once, if there is one.
    probe = np.random.default_rng(0).standard_normal(len(norms))
    for _ in range(2):
        probe = norms * inverse(norms * probe / (math.sqrt(inner(probe, probe)) or 1))
    return math.sqrt(inner(probe, probe)) * max(SMALLEST_EIGENVALUE, noise**2) < 1


def ridge_by_qr(side: Side, alpha: float, right_sides: list[Floats]) -> tuple[Operator, Floats]:
    """inv(M.T @ M + alpha) and the ridge solutions, without squaring the condition number."""
    units = 1 / np.sqrt(side.norms**2 + alpha)
    penalty = np.diag(math.sqrt(alpha) * units).T
    triangle, rotated = _triangulate(
        side, np.arange(len(side), dtype=np.intp), units, penalty, right_sides
    )
    solve = _solving_with(triangle)
    solutions = linalg.solve_triangular(triangle, rotated).T * units * (side.norms > 0)
    return lambda pull: units * solve(units * pull), solutions


def rough_ridge_inverse(side: Side, alpha: float) -> Operator | None:
    """The same from float32 products of dense columns, unless range or rounding forbids."""
    columns = side.data.columns
    source, sizes = columns.source, columns.norms[columns.norms > 0] / math.sqrt(side.length)
    if not (len(sizes) and sizes.min() > 1 / FLOAT32_RANGE and sizes.max() < FLOAT32_RANGE):
        return None
    gram = np.empty((len(side), len(side)))
    arguments = (
        source.stored,
        np.arange(len(side), dtype=np.intp),
        source.transposed,
        source.metric,
        0,
        gram,
    )
    dense_gram(*arguments, source.n_threads, is_rough=True)
    np.fill_diagonal(gram, columns.squared_norms + alpha)
    return None if (factor := _factorise(gram)) is None else _solving_with(factor)


def _units(sizes: Floats, side: Side) -> Floats:
    """Factors that bring the columns to one size, and remove the empty ones."""
    return np.divide(1, sizes, out=np.zeros(len(side)), where=side.norms > 0)


class NullSpace:
    """The orthogonal projection off the null vectors `units * basis[k]`.

    Entries within `error` of zero are made zero. They would otherwise tie a short column,
    whose coefficient is large, to dependencies that it has no part in.
    """

    def __init__(self, basis: Floats, units: Floats, error: float) -> None:
        self._vectors = self._inverse = np.empty((0, len(units)))
        if len(basis):
            # In echelon form, dependencies among unrelated columns come apart.
            pivots = linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
            echelon = linalg.solve(basis[:, pivots], basis)
            vectors = np.where(np.abs(echelon) > error, echelon, 0) * units
            self._vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
            self._inverse = np.linalg.pinv(self._vectors.T, 4 * EPSILON)

    def remove(self, x: Floats) -> Floats:
        # The second round removes what rounding left of a large first one.
        for _ in range(2 if len(self._vectors) else 0):
            x = x - np.einsum("k,kj->j", np.einsum("kj,j->k", self._inverse, x), self._vectors)
        return x


@dataclass(frozen=True)
class Pseudoinverse:
    """`solve` inverts M.T @ M on its range, up to a null vector.

    `solutions` holds pinv(M) times each right-hand side, if the factorisation gave them.
    """

    solve: Operator
    null_space: NullSpace
    solutions: Floats | None = None


def pseudoinverse(side: Side, right_sides: list[Floats]) -> Pseudoinverse:
    """The cheapest factorisation that is accurate on this matrix."""
    found = _by_cholesky(side)
    if found is None and side.length * len(side) ** 2 > AFFORDABLE_QR:
        found = _by_eigenvalues(side)
    return found or _by_qr(side, right_sides)


def _by_cholesky(side: Side) -> Pseudoinverse | None:
    """For a matrix of full rank, well conditioned but for its units."""
    gram, is_used = side.gram(), side.norms > 0
    np.fill_diagonal(gram, np.where(is_used, side.norms**2, 1))
    if (factor := _factorise(gram)) is None:
        return None
    solve = _solving_with(factor)
    if not is_accurate(solve, side.norms, float((side.noise * _units(side.norms, side)).max())):
        return None
    return Pseudoinverse(lambda pull: solve(pull * is_used), NullSpace(np.empty(0), side.norms, 0))


def _by_eigenvalues(side: Side) -> Pseudoinverse | None:
    """For a matrix that is well conditioned but for exact dependencies, as one-hot data has."""
    used = np.flatnonzero(side.norms)
    units, gram = _units(side.norms, side), side.gram()[np.ix_(used, used)]
    gram *= units[used]
    gram *= units[used, None]
    values, vectors = linalg.eigh(gram.T, lower=False, overwrite_a=True, check_finite=False)
    values, basis = values[::-1], np.zeros((len(used), len(side)))
    basis[:, used] = vectors.T[::-1]
    rank = int(np.count_nonzero(values > SMALLEST_EIGENVALUE * values[0]))
    mix = np.random.default_rng(0).standard_normal(len(used) - rank)
    image = side.times(units * np.einsum("k,kj->j", mix, basis[rank:]))
    if math.sqrt(inner(image, image)) > (side.noise * units).max() * math.sqrt(values[0]):
        return None
    return _from_spectrum(values[:rank], basis, units, _blur(values, rank))


def _triangulate(
    side: Side, used: Indices, units: Floats, triangle: Floats, right_sides: list[Floats]
) -> tuple[Floats, Floats]:
    """Householder QR of a triangle above M[:, used], a block of rows at a time: R and Q.T @ b."""
    rotated = np.zeros((len(used), len(right_sides)), order="F")
    for part, block in side.blocks():
        triangle, reflectors, factors, _ = lapack.dtpqrt(
            0, min(len(used), 32), triangle, block[:, used] * units[used], overwrite_a=True
        )
        if right_sides:
            values = np.column_stack([right_side[part] for right_side in right_sides])
            rotated = lapack.dtpmqrt(0, reflectors, factors, rotated, values, trans="T")[0]
    return triangle, rotated


def _by_qr(side: Side, right_sides: list[Floats]) -> Pseudoinverse:
    """For any matrix: QR, and the SVD of its triangle."""
    used, units = np.flatnonzero(side.norms), _units(side.noise, side)
    empty = np.zeros((len(used), len(used)), order="F")
    triangle, rotated = _triangulate(side, used, units, empty, right_sides)
    left, singular, right = linalg.svd(triangle, overwrite_a=True, check_finite=False)
    basis = np.zeros((len(used), len(side)))
    basis[:, used] = right
    cut = max(1.0, singular[0] * EPSILON * max(side.length, len(side)))
    rank = int(np.count_nonzero(singular > cut))
    inverse = _from_spectrum(singular[:rank] ** 2, basis, units, _blur(singular, rank))
    solutions = (rotated.T @ left[:, :rank] / singular[:rank]) @ basis[:rank] * units
    return Pseudoinverse(inverse.solve, inverse.null_space, solutions if right_sides else None)


def _blur(spectrum: Floats, rank: int) -> float:
    """The error in the entries of computed null vectors."""
    if rank in (0, len(spectrum)):
        return 0.0
    perturbation = np.abs(spectrum[rank:]).max() + EPSILON * spectrum[0]
    return min(16 * float(perturbation / spectrum[rank - 1]), 1e-9)


def _from_spectrum(eigenvalues: Floats, basis: Floats, units: Floats, blur: float) -> Pseudoinverse:
    kept = basis[: len(eigenvalues)]

    def solve(pull: Floats) -> Floats:
        return units * np.einsum(
            "k,kj->j", np.einsum("kj,j->k", kept, units * pull) / eigenvalues, kept
        )

    return Pseudoinverse(solve, NullSpace(basis[len(eigenvalues) :], units, blur))
