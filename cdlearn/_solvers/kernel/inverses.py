"""Inverses of K + diag(ridge): a Cholesky factor, or an approximation in less memory.

The approximation is F.T @ F + B. The rows of F are a partial Cholesky factor of K, on pivots that
are drawn by what remains of the diagonal (Chen, Epperly, Tropp and Webber, "Randomly pivoted
Cholesky"). B holds the rest of the matrix within clusters of similar rows, and is zero between
them (Snelson and Ghahramani, "Local and global sparse Gaussian process approximations"). B matters
most where the kernel is narrow, so that K is far from any matrix of low rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..._data.kernel import NotSemidefiniteError
from ..._data.kernel_design import KernelDesign
from ..._data.kernel_matrices import runs
from ..._kernels.data.scans import across, along
from ..._kernels.data.storage import from_dense
from ..._kernels.linalg.products import add_product
from ..._types import ROUNDING, Floats, Indices
from ..linalg.factors import FEWEST_ROWS, Factor, cholesky, times
from .ridge_problem import WeightedRows

# It solves for each row of its argument.
Inverse = Callable[[Floats], Floats]

# Pivots drawn at a time, and the rows of F by which clusters are found.
BATCH, CLUSTER_FEATURES = 144, 48
# The rows of a cluster, over those of F. At 1, `kernel_ridge` takes a tenth longer.
CLUSTER_SHARE = 1 / 3
# A factorisation's rounding may reach this share of K, so a preconditioner's ridge is no less.
LEAST_RIDGE = 1000 * ROUNDING


def definite_factor(matrix: Floats, ridge: Floats | float, n_threads: int) -> Factor:
    """The factor of a lower triangle plus a diagonal, which must be definite. It is overwritten."""
    diagonal = matrix.diagonal() + ridge
    np.fill_diagonal(matrix, diagonal)
    factor = cholesky(matrix, n_threads)
    if len(factor.dependent):
        raise NotSemidefiniteError
    # The factorisation takes the size of a negative pivot, which then shows on the diagonal.
    squares = np.zeros(len(matrix))
    for some in runs(len(matrix), BATCH):
        above, corner = factor.upper[: some.start, some], np.triu(factor.upper[some, some])
        squares[some] = np.einsum("ij,ij->j", above, above) + np.einsum("ij,ij->j", corner, corner)
    if not (squares <= diagonal * (1 + LEAST_RIDGE)).all():
        raise NotSemidefiniteError
    return factor


def approximate_inverse(
    rows: WeightedRows, ridge: Floats, size: int, rng: np.random.Generator
) -> Inverse:
    """With at most `size` rows in F."""
    design = rows.design
    ridge = np.maximum(ridge, LEAST_RIDGE * len(rows) * design.squared_norms)
    # Pivots that are damped by their share of the ridge lose little, and are safe from rounding.
    damping = ridge * (size / len(rows) / 2)
    if rows.resolves(float(damping.min()), rough=True):
        # Equal rows have equal rounding errors, which may add up to make rough entries indefinite.
        with suppress(NotSemidefiniteError):
            return _approximate(design, ridge, damping, size, True, rng)
    return _approximate(design, ridge, damping, size, False, rng)


def _approximate(
    design: KernelDesign,
    ridge: Floats,
    damping: Floats,
    size: int,
    rough: bool,
    rng: np.random.Generator,
) -> Inverse:
    low_rank, n_threads = (
        _partial_factor(design, ridge, damping, size, rough, rng),
        design.n_threads,
    )
    # With B = R.T @ R, the matrix is R.T @ (I + G.T @ G) @ R. G takes the place of F.
    blocks = []
    features = low_rank[:CLUSTER_FEATURES].T
    for ids in list(_clusters(features, np.arange(len(design)), math.ceil(CLUSTER_SHARE * size))):
        rest, part = design.take(ids).gram(rough), low_rank.take(ids, axis=1)
        _add_to_triangle(rest, -1, part.T, n_threads)
        factor = definite_factor(rest, ridge[ids], n_threads)
        low_rank[:, ids] = factor.forward_substitute(part)
        blocks.append((ids, factor))
    gram = np.eye(len(low_rank))
    _add_to_triangle(gram, 1, low_rank, n_threads)
    core, vectors = cholesky(gram, n_threads), from_dense(low_rank)

    def solve(rights: Floats) -> Floats:
        x = np.empty(rights.shape)
        for ids, factor in blocks:
            x[:, ids] = factor.forward_substitute(rights[:, ids])
        if len(x) < FEWEST_ROWS:
            for row in x:
                row -= across(vectors, core.solve(along(vectors, row, n_threads)), n_threads)
        else:
            x -= times(core.solve(times(x, low_rank.T, n_threads)), low_rank, n_threads)
        for ids, factor in blocks:
            x[:, ids] = factor.back_substitute(x.take(ids, axis=1))
        return x

    return solve


def on_feasible(inverse: Inverse, rows: WeightedRows) -> Inverse:
    """With an intercept, it takes off the constant at which the solution sums to zero."""
    if not rows.has_intercept:
        return inverse
    of_ones = inverse(np.ones((1, len(rows))))
    of_ones /= of_ones.sum()

    def solve(rights: Floats) -> Floats:
        x = inverse(rights)
        return x - x.sum(axis=1, keepdims=True) * of_ones

    return solve


def _partial_factor(
    design: KernelDesign,
    ridge: Floats,
    damping: Floats,
    most: int,
    rough: bool,
    rng: np.random.Generator,
) -> Floats:
    """F. It ends early once the rest of K is small beside the ridge."""
    factor, rank, rest = np.zeros((most, len(design))), 0, design.squared_norms.copy()
    while rank < most:
        shares = np.maximum(rest, 0) / ridge
        if rank and shares.sum() < 1:
            break
        # The first to finish a race at these rates are a weighted draw without replacement.
        order = np.argsort(-shares / rng.exponential(size=len(rest)))
        # Two batches take no more room than the blocks will.
        pivots = order[: min(BATCH, math.ceil(CLUSTER_SHARE * most / 2), most - rank)]
        new = design.block(pivots, None, rough)
        if rank:
            add_product(new, -1, factor[:rank, pivots].T, factor[:rank], design.n_threads)
        corner = definite_factor(new.take(pivots, axis=1), damping[pivots], design.n_threads)
        inverse = corner.forward_substitute(np.eye(len(pivots))).T
        added = factor[rank : rank + len(pivots)]
        add_product(added, 1, inverse, new, design.n_threads)
        rest -= np.einsum("ij,ij->j", added, added)
        rank += len(pivots)
    return factor[:rank]


def _clusters(features: Floats, ids: Indices, size: int) -> Iterator[Indices]:
    """Groups of up to `size` rows, by repeated cuts across the direction of widest spread."""
    n_groups = -(-len(ids) // size)
    if n_groups == 1:
        yield np.sort(ids)
        return
    centred = features[ids]
    centred -= centred.mean(axis=0)
    scores = np.sin(np.arange(len(ids)) ** 2.0)
    for _ in range(4):
        direction = np.einsum("i,ij", scores, centred)
        scores = np.einsum("ij,j", centred, direction / (np.abs(direction).max() or 1))
    del centred
    for half in np.split(ids[np.argsort(scores)], [len(ids) * (n_groups // 2) // n_groups]):
        yield from _clusters(features, half, size)


def _add_to_triangle(lower: Floats, scale: float, vectors: Floats, n_threads: int) -> None:
    """lower += scale * vectors @ vectors.T, on and below the diagonal."""
    for some in runs(len(lower), BATCH):
        add_product(
            lower[some, : some.stop], scale, vectors[some], vectors[: some.stop].T, n_threads
        )
