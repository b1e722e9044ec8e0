"""The logistic loss, sum(v * log(1 + exp(-sign * (score + b)))), with b at its best.

With q the probability of the wrong label, a row's residual is sign * q and its curvature is
q * (1 - q). Dual points are written as residuals too. Nothing here knows the penalty, and all
is n times the mean that the user sees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._data.design import Centring, Design, Source
from ..._kernels.data.scans import Term, along, inner
from ..._kernels.losses.logistic import best_intercept, divergence, evaluate
from ..._types import EPSILON, Floats
from .losses import LossPoint

# A badly misfitted row has almost no curvature, and Newton's step for it would be huge.
LEAST_CURVATURE = 0.01
# Within this change of a score, its curvature changes too little for a full step to fail.
SAFE_CHANGE = 0.3
# The share of the model's decrease that the loss's own curvature may take back.
ARMIJO = 0.8


@dataclass(frozen=True)
class LogisticLoss:
    """`signs` are +1 or -1, and the `weights` v are None if all are one."""

    signs: Floats
    weights: Floats | None
    fit_intercept: bool

    def _weigh(self, terms: Floats) -> Floats:
        return terms if self.weights is None else self.weights * terms

    def at(self, scores: Floats) -> LossPoint:
        """All that is known at Xw."""
        intercept = best_intercept(self.signs, self.weights, scores) if self.fit_intercept else 0.0
        scores = scores + intercept
        value, wrong = evaluate(self.signs, self.weights, scores)
        curvature = wrong * np.maximum(1 - wrong, LEAST_CURVATURE)
        return LossPoint(value, scores, intercept, self.signs * wrong, curvature)

    def residual_error(self, point: LossPoint, score_size: float) -> float:
        """The residual's rounding error in epsilons, if that of the scores has this norm."""
        size = math.sqrt(inner(point.residual, self._weigh(point.residual)))
        score_size += abs(point.intercept) * math.sqrt(len(self.signs))
        return size + float(point.curvature.max()) * score_size

    def divergence(self, point: LossPoint, dual: Floats) -> float:
        """The loss's part of the gap: a relative entropy, infinite if `dual` is infeasible."""
        return divergence(self.signs, self.weights, point.scores, point.residual, dual)

    def quadratic_model(self, design: Design, point: LossPoint) -> Design:
        """The design in the metric of the curvature, centred in it to eliminate the intercept."""
        metric = self._weigh(np.maximum(point.curvature, 1e-100))
        stored = design.vectors.replace(metric=None, multiple=None, overlap=None)
        sums, squares = along(stored, metric, design.n_threads, Term.MOMENTS).T.copy()
        centring, squared_norms = None, squares
        if self.fit_intercept:
            total = float(metric.sum())
            centring = Centring(sums / total, sums, np.ones(len(metric)), total)
            squared_norms = np.maximum(squares - sums * centring.multiple, 64 * EPSILON * squares)
        source = Source(stored, False, metric, design.n_threads)
        source.gram_capacity = design.source.gram_capacity
        return Design(source, np.where(design.squared_norms > 0, squared_norms, 0.0), centring)

    def step_length(
        self, point: LossPoint, model: Design, step: Floats, rise: float | None = None
    ) -> float:
        """How much of a step is safe to take, given the `rise` of the penalty along it.

        Without that, the step is taken to minimise the penalised quadratic model.
        """
        change = model.combine(step)
        largest = np.abs(change if self.weights is None else change[self.weights > 0]).max()
        slope = -inner(self._weigh(point.residual), change)
        descent = inner(model.weigh(change), change) if rise is None else -slope - rise
        length = 1.0
        while length * largest > SAFE_CHANGE:
            value, _ = evaluate(self.signs, self.weights, point.scores + length * change)
            if value - point.value - length * slope <= ARMIJO * length * descent:
                break
            length /= 2
        return length
