"""The model from which a composite problem measures gains, and the outliers that it leaves."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Floats
from .residual_losses import ResidualLoss


class Baseline:
    """The feasible model nearest to zero. Its residuals beyond `limit` are outliers."""

    def __init__(
        self, loss: ResidualLoss, coef: Floats, predictions: Floats, r: Floats, penalty: float
    ) -> None:
        self._loss, self._predictions, self._r, self._penalty = loss, predictions, r, penalty
        self.coef, self.objective, self.limit = coef, loss.value(r) + penalty, loss.outlier_limit(r)

    def limit_at(self, predictions: Floats) -> float:
        """The size at which to clip another model's residuals. No row beyond it changed sign."""
        if self.limit == math.inf:
            return math.inf
        moves = (predictions - self._predictions)[self._loss.weights > 0]
        return max(self.limit, 2 * np.abs(moves).max())

    def gain(self, predictions: Floats, misfit: float, penalty: float) -> float:
        """How far another model's objective lies below this one's, with all its digits."""
        if (limit := self.limit_at(predictions)) == math.inf:
            return self.objective - misfit - penalty
        first = self._r.clip(-limit, limit)
        last = first - (predictions - self._predictions)
        return self._loss.value(first) - self._loss.value(last) + self._penalty - penalty

    def clipped(self, target: Floats, factor: float) -> Floats:
        """The target, with its outliers pulled in to this multiple of their limit."""
        limit = factor * self.limit
        return np.where(
            np.abs(self._r) > limit, self._predictions + np.copysign(limit, self._r), target
        )

    def without_outliers(self, target: Floats, scores: Floats | float = 0.0) -> Floats:
        """The target for setting scales: outliers count only as far as these scores fit them."""
        return np.where(np.abs(self._r) > self.limit, scores, target)
