"""The first estimate of the Hessian in quasi-Newton steps.

Were every row's curvature the mean S, the Hessian would be the Kronecker product of X'X and S,
plus the penalty's curvature. The eigenvectors of the two factors diagonalise that. Where X'X is
too large to sum, or the penalty has kinks, only the diagonals are used. The intercepts and the
unpenalised features have their own exact block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._types import EPSILON, Floats, Indices
from .partition import Partition
from .working_sets import SummedProblem

# X'X is summed if it is no larger than this many models.
GRAM_IN_MODELS = 200
# Added to the exact block's unit diagonal, in case its columns are dependent.
JITTER = 1e-10


class Factors(NamedTuple):
    """What changes from step to step: the eigenvalues, S's eigenvectors, and the exact block."""

    values: Floats
    rotation: Floats | None
    scales: Floats
    cholesky: tuple


def _gram(part: Partition, ids: Indices) -> Floats:
    return part.gram(ids, part.weights)[:-1, :-1]


class Preconditioner:
    """`ridge` is the penalty's curvature in each coefficient. It may take a round."""

    def __init__(self, problem: SummedProblem, ridge: Floats) -> None:
        self._problem, n_outputs, design = problem, problem.loss.n_outputs, problem.design
        self._exact = np.append(problem.free, len(design) + np.arange(n_outputs))
        is_penalised = design.norms > 0
        is_penalised[problem.free] = False
        self._features = features = np.flatnonzero(is_penalised[::n_outputs])
        self._ridge = ridge[::n_outputs][features, None]
        self._values = design.squared_norms[::n_outputs][features]
        self._basis: Floats | None = None
        is_smooth = not (problem.penalty.l1 or problem.penalty.positive) and self._ridge.all()
        largest = min(GRAM_IN_MODELS * n_outputs, design.source.gram_capacity)
        if is_smooth and 0 < len(features) <= largest:
            roots = np.sqrt(self._ridge)
            gram = problem.run.rounds.sum(_gram, features) / (roots * roots.T)
            values, vectors = np.linalg.eigh(gram)
            self._values = np.maximum(values, EPSILON * values[-1])
            self._basis, self._ridge = vectors / roots, np.ones((1, 1))

    def factor(self, hessian: Floats) -> Factors:
        """`hessian` is the loss's, in the unpenalised coefficients and the intercepts."""
        problem, n_outputs = self._problem, self._problem.loss.n_outputs
        mean = hessian[-n_outputs:, -n_outputs:] / problem.run.data.n_samples
        curvatures, rotation = mean.diagonal(), None
        if self._basis is not None:
            curvatures, rotation = np.linalg.eigh(mean)
        values = np.outer(self._values, np.maximum(curvatures, 0)) + self._ridge
        hessian = problem.anchored(problem.free, hessian)
        scales = np.sqrt(np.maximum(hessian.diagonal(), EPSILON**2 * hessian.diagonal().max()))
        unit = hessian / np.outer(scales, scales)
        np.fill_diagonal(unit, 1 + JITTER)
        return Factors(values, rotation, scales, cho_factor(unit))

    def solve(self, factors: Factors, v: Floats) -> Floats:
        values, rotation, scales, cholesky = factors
        result = np.zeros((len(v) // values.shape[1], values.shape[1]))
        block = v.reshape(result.shape)[self._features]
        if self._basis is None or rotation is None:
            result[self._features] = block / values
        else:
            block = self._basis.T @ block @ rotation / values
            result[self._features] = self._basis @ block @ rotation.T
        result.reshape(-1)[self._exact] = cho_solve(cholesky, v[self._exact] / scales) / scales
        return result.reshape(-1)
