"""The workers' side of the sparse models: the scan of the gradient, and a working set's Hessian.

All is n times the mean that the user sees. A residual is the loss's negative slope.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kernels.data.scans import inner
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.loss import Loss as RowLoss
from .._kernels.losses.loss import Squared
from .._types import Floats, Indices
from .partition import Partition

# Keeps Newton's step finite where every row is fitted with certainty.
LEAST_CURVATURE = 1e-12


class Loss(NamedTuple):
    """The squared error of target k, or the log loss of class k against the rest."""

    k: int
    is_logistic: bool

    def on(self, part: Partition) -> RowLoss:
        return (Logistic if self.is_logistic else Squared)(part.target(self.k), part.weights)

    def at(self, part: Partition, scores: Floats) -> tuple[float, Floats, Floats]:
        """The value, and each row's residual and curvature."""
        value, gradient, curvature = self.on(part).at(scores)
        residual, curvature = -gradient / part.weights, curvature / part.weights
        if self.is_logistic:
            # A dual point must be a probability, which needs the true curvature.
            curvature = np.abs(residual) * np.maximum(1 - np.abs(residual), LEAST_CURVATURE)
        return value, residual, curvature


class Step(NamedTuple):
    """The model start + length * change: the coefficients of `ids`, and then the intercept."""

    ids: Indices
    start: Floats
    change: Floats
    length: float = 1.0

    @property
    def end(self) -> Floats:
        return self.start + self.length * self.change


class Scan(NamedTuple):
    """Sums at a model. The last entry of a gradient is the intercept's.

    The first gradient is the model's. The last is that of a dual point, whose `divergence`
    from the model's residual is the loss's part of the gap.
    """

    value: float
    squares: float
    gradients: Floats
    divergence: float


def _scores(part: Partition, ids: Indices, values: Floats) -> Floats:
    coef = np.zeros(part.n_features)
    coef[ids] = values[:-1]
    return part.scores(coef) + values[-1]


def scan(part: Partition, loss: Loss, step: Step) -> Scan:
    scores = _scores(part, step.ids, step.end)
    value, residual, _ = loss.at(part, scores)
    residuals, distance = [residual], 0.0
    if loss.is_logistic and step.change.any():
        # The residual that Newton's model predicted sums to zero and is feasible on the working
        # set. So it is a dual point at once, where the true one would need more rounds.
        _, before, curvature = loss.at(part, _scores(part, step.ids, step.start))
        residuals.append(before - curvature * _scores(part, step.ids, step.change))
        distance = loss.on(part).divergence(scores, *residuals)
    slopes = [-part.weights * each for each in residuals]
    gradients = np.array([np.append(part.combine(each), each.sum()) for each in slopes])
    return Scan(value, -inner(slopes[0], residual), gradients, distance)


def hessian(part: Partition, loss: Loss, ids: Indices, values: Floats) -> Floats:
    curvature = loss.at(part, _scores(part, ids, values))[2] if loss.is_logistic else 1.0
    return part.gram(ids, part.weights * np.maximum(curvature, 1e-100))
