"""Ridge regression and least squares by conjugate gradients on the normal equations.

A round certifies the present coefficients and multiplies the next direction. On narrow data
the summed Gram matrix is the preconditioner: the first step solves, and any others refine.
Without a ridge every direction lies in the row space, so the solution has the smallest norm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._caching import cached_property
from .._kernels.data.scans import inner
from .._solvers.least_squares.linear_system import LinearSystem
from .._solvers.least_squares.ridge_problem import RidgeRegression
from .._solvers.linalg.collinear import DEPENDENT
from .._types import Floats, Indices
from .collinear import UNRESOLVED
from .partition import Partition
from .rounds import Rounds
from .run import Run
from .summary import Summary


class _Sums(NamedTuple):
    """The squared errors, their correlation with the columns, and A.T @ A @ direction."""

    squares: float
    correlation: Floats
    product: Floats


def _sums(part: Partition, k: int, coef: Floats, direction: Floats) -> _Sums:
    errors = part.target(k) - part.scores(coef)
    weighted = part.weights * errors
    [product] = _products(part, direction[None])
    return _Sums(inner(errors, weighted), part.combine(weighted), product)


def _products(part: Partition, directions: Floats) -> Floats:
    return np.array([part.combine(part.weights * part.scores(each)) for each in directions])


def _gram(part: Partition, ids: Indices) -> Floats:
    return part.gram(ids, part.weights)[:-1, :-1]


class _FromSums:
    """Lets a problem of one machine certify a model from the sums of a round.

    The errors are given as one number, their norm, which is all that a certificate asks of them.
    """

    def __init__(self, data: Summary, k: int, alpha: float) -> None:
        self.data: Any = data
        self.alpha, self._unit = alpha, data.mean_weight
        self.target_norm = float(data.target_norms[k])
        self.is_tall = data.n_samples >= data.n_features
        self.typical_target_norm, self.row_dominance = self.target_norm, 1.0

    def weigh(self, errors: Floats) -> Floats:
        return errors


class _Ridge(_FromSums, RidgeRegression):
    pass


class _System(_FromSums, LinearSystem):
    pass


@dataclass
class NormalEquations:
    """min sum(weights * errors**2) + alpha * |w|**2, for any of the targets."""

    rounds: Rounds
    data: Summary
    alpha: float

    @cached_property
    def _precondition(self) -> Callable[[Floats], Floats]:
        """An approximate inverse of A.T @ A + alpha, which serves every target."""
        data, alpha = self.data, self.alpha
        squared_norms = data.columns.squared_norms
        ids = np.flatnonzero(squared_norms)
        if not (data.is_narrow and len(ids)):
            # Scaling the columns would change which solution of a singular system is shortest.
            diagonal = (squared_norms > 0) / (squared_norms + alpha if alpha else 1.0)
            return lambda vector: diagonal * vector

        norms = np.sqrt(squared_norms[ids] + alpha)
        gram = self.rounds.sum(_gram, ids) + alpha * np.eye(len(ids))
        values, vectors = linalg.eigh(gram / np.outer(norms, norms))
        axes = np.zeros((len(ids), data.n_features))
        axes[:, ids] = vectors.T / norms
        largest = values[-1]
        # Eigenvalues with few correct digits are measured again, on the data.
        if (is_small := values < UNRESOLVED * largest).any():
            small_axes = axes[is_small]
            values[is_small], rotation = linalg.eigh(
                (self.rounds.sum(_products, small_axes) + alpha * small_axes) @ small_axes.T
            )
            axes[is_small] = rotation.T @ small_axes
        if (is_null := values < DEPENDENT**2 * largest).any():
            null = linalg.qr(axes[is_null].T, mode="economic")[0]
            axes, values = axes[~is_null], values[~is_null]
            axes -= axes @ null @ null.T
        return lambda vector: (axes @ vector / values) @ axes

    def solve(self, run: Run, guess: Floats | None) -> None:
        """Each round brings the true residual, so the shared loop's recurrence is not used."""
        data, alpha, precondition = self.data, self.alpha, self._precondition
        problem = (_Ridge if alpha else _System)(data, run.output, alpha)
        baseline = data.mean_weight * problem.target_norm**2
        coef = direction = np.zeros(data.n_features)
        if guess is not None:
            # As a first direction, a guess is scaled to its best length, so none can do harm.
            direction = np.where(data.columns.squared_norms > 0, guess, 0.0)
            direction /= np.abs(direction).max() or 1.0
        is_guess, change = guess is not None, math.inf
        while True:
            squares, correlation, product = self.rounds.sum(_sums, run.output, coef, direction)
            residual, product = correlation - alpha * coef, product + alpha * direction
            model = problem.primal_model(coef, np.sqrt([squares]), residual)
            certificate = problem.after_change(model, change).certificate
            if run.ends_at(replace(certificate, baseline=baseline), coef):
                return
            if (curvature := inner(direction, product)) <= 0:
                direction, is_guess = precondition(residual), False
                continue
            if data.is_narrow:
                run.note("gram")
                run.note("eigendecomposition")
            run.note("conjugate_gradients")
            length = inner(residual, direction) / curvature
            coef, change = coef + length * direction, length**2 * inner(direction, direction)
            steepest = precondition(residual - length * product)
            momentum = 0 if is_guess else -inner(steepest, product) / curvature
            direction, is_guess = steepest + momentum * direction, False
