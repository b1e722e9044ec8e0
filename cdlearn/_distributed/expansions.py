"""A loss on one partition, with its first two derivatives at some scores.

Arrays have a row for each output. A residual is the loss's negative slope, without the weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.losses.binomial import Binomial
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.loss import Loss
from .._types import TAIL_STEP, Floats, Indices, Mask
from .partition import Partition

# Keeps Newton's step finite where every row is fitted with certainty.
LEAST_CURVATURE = 1e-12
# A row with less curvature lies so far down its tail that it has no effect.
NO_CURVATURE = 1e-100


class DualPoint(NamedTuple):
    """The residual that an expansion predicts for a change in the scores.

    Its `divergence` from a model's residual is the loss's part of that model's gap. It may exceed
    the loss's largest slope, by a share of at most `excess`. The change moves `n_far` scores far
    along a loss that has a flat tail.
    """

    residual: Floats
    divergence: float = 0.0
    excess: float = 0.0
    n_far: int = 0


class Expansion:
    """That of a loss with one output."""

    def __init__(self, loss: Loss, scores: Floats) -> None:
        self._loss, self.scores = loss, scores
        # A dual point must be a probability, which needs the true curvature.
        if isinstance(loss, Binomial):
            loss.least_curvature = LEAST_CURVATURE
        self.value, gradient, curvature = loss.at(scores[0])
        self.residual = -gradient[None] / loss.weights
        self.curvature = curvature[None] / loss.weights
        if isinstance(loss, Logistic):
            wrong = np.abs(self.residual)
            self.curvature = wrong * np.maximum(1 - wrong, LEAST_CURVATURE)

    def hessian_times(self, change: Floats) -> Floats:
        return self.curvature * change

    def dual_point(self, change: Floats, model: Expansion) -> DualPoint:
        loss, residual = self._loss, self.residual - self.hessian_times(change)
        divergence = loss.divergence(model.scores[0], model.residual[0], residual[0])
        excess = max(np.abs(residual).max() / getattr(loss, "delta", math.inf) - 1, 0.0)
        is_far = (np.abs(change) > TAIL_STEP / loss.tail_rate) & (self.curvature > NO_CURVATURE)
        return DualPoint(residual, divergence, excess, loss.has_flat_tail * int(is_far.sum()))

    def hessian(self, part: Partition, ids: Indices) -> Floats:
        """In these coefficients, and then the intercept."""
        return part.gram(ids, part.weights * np.maximum(self.curvature[0], NO_CURVATURE))


class SoftmaxExpansion:
    """That of the multinomial loss. With p the probabilities, a row's Hessian is diag(p) - pp'."""

    def __init__(self, is_own: Mask, weights: Floats, scores: Floats) -> None:
        self._weights, self.scores = weights, scores
        # The sums leave out each row's likeliest class, so that a sure row keeps its digits.
        self._top = top = scores.argmax(axis=0), np.arange(len(weights))
        self._logs = scores - scores[top]
        self._p = p = np.exp(np.maximum(self._logs, math.log(NO_CURVATURE)))
        p[top] = 0
        others = p.sum(axis=0)
        p[top] = 1
        p /= 1 + others
        self._logs -= np.log1p(others)
        rest = 1 - p
        rest[top] = others / (1 + others)
        self.value = -float(np.sum(weights * np.sum(self._logs, axis=0, where=is_own)))
        self.residual, self.curvature = np.where(is_own, rest, -p), p * rest

    def _growth(self, change: Floats) -> Floats:
        """The relative change of the probabilities, to first order."""
        change = change - change[self._top]
        return change - np.einsum("ki,ki->i", self._p, change)

    def hessian_times(self, change: Floats) -> Floats:
        return self._p * self._growth(change)

    def dual_point(self, change: Floats, model: SoftmaxExpansion) -> DualPoint:
        """The divergence is a relative entropy, infinite if a predicted probability is negative."""
        growth, divergence = self._growth(change), math.inf
        if growth.min() > -1:
            ratios = self._logs - model._logs + np.log1p(growth)
            divergence = max(np.sum(self._weights * self._p * (1 + growth) * ratios), 0.0)
        n_far = np.count_nonzero((np.abs(growth) > TAIL_STEP) & (self._p > 2 * NO_CURVATURE))
        return DualPoint(self.residual - self._p * growth, divergence, 0.0, int(n_far))

    def hessian(self, part: Partition, ids: Indices) -> Floats:
        """In these coefficients, which are numbered feature by feature, and then the intercepts."""
        n_classes = len(self._p)
        features, classes = np.divmod(ids, n_classes)
        matrix = -part.scaled_gram(features, classes, np.sqrt(self._weights) * self._p)
        for k, curvature in enumerate(self.curvature):
            own = np.flatnonzero(classes == k)
            places = np.append(own, len(ids) + k)
            matrix[np.ix_(places, places)] = part.gram(features[own], self._weights * curvature)
        return matrix


class OutputLoss(NamedTuple):
    """That of target k, or of class k against the rest. `make` takes a target and weights."""

    k: int
    make: Callable[[Floats, Floats | None], Loss]
    # The size at which the target is clipped.
    limit: float = math.inf

    @property
    def n_outputs(self) -> int:
        return 1

    @property
    def kind(self) -> Loss:
        """A loss of the same class, on a row of no interest."""
        return self.make(np.ones(1), None)

    def on(self, part: Partition) -> Loss:
        return self.make(part.target(self.k).clip(-self.limit, self.limit), part.weights)

    def at(self, part: Partition, scores: Floats) -> Expansion:
        return Expansion(self.on(part), scores + part.offset)


class MultinomialLoss(NamedTuple):
    """`classes` are the places of those that have any weight."""

    classes: Indices

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    @property
    def kind(self) -> Loss:
        """It is like the logistic loss in all that a solver asks."""
        return Logistic(np.ones(1))

    def at(self, part: Partition, scores: Floats) -> SoftmaxExpansion:
        is_own = np.array([part.target(k) > 0 for k in self.classes])
        return SoftmaxExpansion(is_own, part.weights, scores)


SummedLoss = OutputLoss | MultinomialLoss
