"""What standard errors need of a loss: its information, its rows' scores and its dispersion."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..._types import Floats, Mask
from .basis import Basis, Metric, ModelMatrix


@dataclass(frozen=True)
class Likelihood(ABC):
    """A loss that is minus a log-likelihood, or half a deviance, in the linear predictor eta."""

    loss: Any

    # Whether the variance from G clusters is multiplied by G / (G - 1).
    corrects_for_clusters: ClassVar[bool]

    @abstractmethod
    def basis(self, matrix: ModelMatrix, wanted: Mask) -> Basis:
        """That of the wanted columns, less those that the loss cannot tell from earlier ones."""

    @abstractmethod
    def metric(self) -> Metric:
        """That in which the basis is orthonormal."""

    @abstractmethod
    def hessian(self, basis: Basis, eta: Floats) -> Floats:
        """The matrix of Newton's step."""

    @abstractmethod
    def scores(self, eta: Floats) -> Callable[[Floats], Floats]:
        """For each column in a block, each row's weighted term in the slope along that column."""

    def information(self, basis: Basis, eta: Floats) -> Floats:
        return self.hessian(basis, eta)

    def pearson(self, eta: Floats) -> float | None:
        """The sum of squared Pearson residuals, if there is a dispersion to estimate from it."""
        return None

    def usual_curvature(self, hessian: Floats) -> float:
        """What a direction's curvature is compared with, to tell whether the loss is flat."""
        return float(hessian.diagonal().max())


@dataclass(frozen=True)
class IndependentRows(Likelihood):
    """A generalised linear model. `expected_curvature` is (dmu / deta)**2 / variance(mu)."""

    expected_curvature: Callable[[Floats], Floats]
    has_dispersion: bool

    corrects_for_clusters = True

    def basis(self, matrix: ModelMatrix, wanted: Mask) -> Basis:
        return Basis.of(matrix, wanted, self.metric(), matrix.gram(matrix.weights))

    def metric(self) -> Metric:
        return partial(np.multiply, self.loss.weights)

    def hessian(self, basis: Basis, eta: Floats) -> Floats:
        return basis.weighted_gram(self.loss.at(eta)[2])

    def information(self, basis: Basis, eta: Floats) -> Floats:
        """The expected Hessian. The observed one differs from it unless the link is canonical."""
        return basis.weighted_gram(self._working_weights(eta))

    def scores(self, eta: Floats) -> Callable[[Floats], Floats]:
        return partial(np.multiply, self.loss.at(eta)[1])

    def pearson(self, eta: Floats) -> float | None:
        if not self.has_dispersion:
            return None
        slopes, weights = self.loss.at(eta)[1], self._working_weights(eta)
        return float(np.sum(slopes[weights > 0] ** 2 / weights[weights > 0]))

    def _working_weights(self, eta: Floats) -> Floats:
        return self.loss.weights * self.expected_curvature(eta)


class RiskSets(Likelihood):
    """Cox's partial likelihood. It ignores a column that is constant within each risk set."""

    corrects_for_clusters = False

    def basis(self, matrix: ModelMatrix, wanted: Mask) -> Basis:
        gram = matrix.gram_times(self.metric(), np.eye(len(wanted)))
        return Basis.of(matrix, wanted, self.metric(), gram)

    def metric(self) -> Metric:
        return partial(self.loss.hessian_products, np.zeros(self.loss.n_rows))

    def hessian(self, basis: Basis, eta: Floats) -> Floats:
        return basis.gram(partial(self.loss.hessian_products, eta))

    def scores(self, eta: Floats) -> Callable[[Floats], Floats]:
        return lambda block: self.loss.weights * self.loss.score_residuals(eta, block)

    def usual_curvature(self, hessian: Floats) -> float:
        """That at eta = 0. The Hessian is a difference of terms of this size."""
        return 1.0
