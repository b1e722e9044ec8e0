"""Maximum-likelihood estimates by Newton's method, and their standard errors.

With the information matrix I and the rows' scores u, the covariance is dispersion * inv(I) if the
model is right. Otherwise it is the sandwich inv(I) @ sum(outer(u, u)) @ inv(I), in which the scores
of a cluster are first added up. So a coefficient's variance is the sum of squares of the scores
along its own row of inv(I), and no matrix of all the scores is needed.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..._types import Floats, Indices, Mask
from .basis import IGNORED, Basis, ModelMatrix
from .likelihoods import Likelihood

MOST_STEPS = 100
# Limits on a step's largest change in eta. Below SAFE the curvature hardly changes, so the step
# needs no line search. Below SMALL, a step that is no shorter than the last one is rounding error.
SAFE, SMALL, CONVERGED = 0.1, 1e-4, 1e-10


class NoMaximumError(ValueError):
    """The likelihood is level, or still rises, as some coefficients take ever larger values."""


class Estimates:
    """The optimum on the wanted columns of Z that do not alias, found from a nearby predictor.

    Attributes
    ----------
    coefs : the intercept on X, and then the coefficients; NaN for the columns that were left out.
    n_spare : the residual degrees of freedom.
    pearson : see `Likelihood.pearson`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        matrix: ModelMatrix,
        wanted: Mask,
        guess: Floats,
        offset: Floats | float,
    ) -> None:
        self._likelihood, self._matrix = likelihood, matrix
        basis = likelihood.basis(matrix, wanted)
        if not basis.kept.any():
            raise ValueError("No coefficient can be estimated: every column of X is aliased.")
        start = basis.coordinates(likelihood.metric()(guess[None])[0]) @ basis.vectors
        coefs, self._eta = _newton(likelihood, basis, start, offset)
        # root.T @ root is the inverse of the information, for the coefficients of Z.
        factor = _factor(likelihood, likelihood.information(basis, self._eta))
        self._root = solve_triangular(factor, basis.vectors, lower=True)
        self._kept = basis.kept
        self.coefs = self._on_x(coefs)
        self.n_spare = int(np.count_nonzero(matrix.weights)) - len(basis.vectors)
        self.pearson = likelihood.pearson(self._eta)

    def _on_x(self, coefs: Floats) -> Floats:
        """From coefficients of Z, in the last axis. The intercept takes up the shift."""
        coefs = np.where(self._kept, coefs, np.nan)
        coefs[..., 0] -= np.nan_to_num(coefs[..., 1:]) @ self._matrix.shift
        return coefs

    def model_errors(self, mean_weight: float) -> Floats:
        """The loss has the user's weights divided by `mean_weight`."""
        dispersion = 1 / mean_weight
        if self.pearson is not None:
            dispersion = self.pearson / self.n_spare if self.n_spare else math.nan
        return math.sqrt(dispersion) * np.linalg.norm(self._on_x(self._root), axis=0)

    def sandwich_errors(self, clusters: Indices | None) -> Floats:
        """`clusters` are codes from zero. With None, each row is its own."""
        scores, squares = self._likelihood.scores(self._eta), []
        directions = self._on_x(self._root)[:, self._kept].T @ self._root
        for block in self._matrix.predictors(directions):
            for terms in scores(block):
                totals = terms if clusters is None else np.bincount(clusters, terms)
                squares.append(np.sum(totals**2))
        variances = np.full(len(self._kept), np.nan)
        # With no rows to spare every score is zero, and says nothing of the noise.
        variances[self._kept] = squares if self.n_spare else np.nan
        if clusters is not None and self._likelihood.corrects_for_clusters:
            n_clusters = np.count_nonzero(np.bincount(clusters, self._matrix.weights))
            variances *= n_clusters / (n_clusters - 1)
        return np.sqrt(variances)


def predictor(matrix: ModelMatrix, coefs: Floats, offset: Floats | float) -> Floats:
    """eta, but zero in the rows that have no weight, where it could overflow the loss."""
    return np.where(matrix.weights > 0, matrix.combine(coefs) + offset, 0.0)


def _newton(
    likelihood: Likelihood, basis: Basis, coefs: Floats, offset: Floats | float
) -> tuple[Floats, Floats]:
    """The optimal coefficients of Z, and their eta.

    It stops by the change in eta. The gain in the loss would not do: under separation that
    vanishes too, while eta moves on by about one in each step.
    """
    loss, matrix, last_size = likelihood.loss, basis.matrix, math.inf
    eta = predictor(matrix, coefs, offset)
    for count in range(MOST_STEPS):
        value, slopes, _ = loss.at(eta)
        factor = _factor(likelihood, likelihood.hessian(basis, eta))
        halfway = solve_triangular(factor, basis.coordinates(slopes), lower=True)
        step = -solve_triangular(factor.T, halfway) @ basis.vectors
        move = predictor(matrix, step, 0.0)
        while not (
            loss.is_quadratic or np.abs(move).max() < SAFE or loss.at(eta + move)[0] <= value
        ):
            step, move = step / 2, move / 2
        coefs, eta = coefs + step, eta + move
        size = np.max(np.abs(move) / (1 + np.abs(eta)))
        # Least squares takes one step, and a second for the rounding errors of the first.
        if count == 1 if loss.is_quadratic else size < CONVERGED or last_size <= size < SMALL:
            return coefs, eta
        last_size = size
    raise NoMaximumError


def _factor(likelihood: Likelihood, hessian: Floats) -> Floats:
    """Cholesky's lower factor, unless the loss is flat in some direction."""
    try:
        factor = cholesky(hessian, lower=True)
    except np.linalg.LinAlgError as error:
        raise NoMaximumError from error
    if not factor.diagonal().min() ** 2 > IGNORED * likelihood.usual_curvature(hessian):
        raise NoMaximumError
    return factor
