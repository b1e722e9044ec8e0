"""The logistic loss, sum(v * log(1 + exp(-sign * (score + b)))), with b at its best.

With q the probability of the wrong label, a row's residual is sign * q and its curvature is
q * (1 - q). Dual points are written as residuals too. Nothing here knows the penalty, and all
is n times the mean that the user sees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, rel_entr

from .._kernels.scans import Term, along, inner
from .._types import EPSILON, Floats
from .design import Centring, Design, Source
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

    def value(self, scores: Floats) -> float:
        """The loss at scores that include the intercept."""
        return -float(self._weigh(log_expit(self.signs * scores)).sum())

    def best_intercept(self, scores: Floats, guess: float = 0.0) -> float:
        """The root of the loss's slope, by Newton's method inside a shrinking bracket."""
        if not self.fit_intercept:
            return 0.0
        positive, negative = (self._weigh(self.signs == sign).sum() for sign in (1, -1))
        odds = math.log(positive) - math.log(negative)
        low, high = odds - scores.max(), odds - scores.min()
        b, last_step = min(max(guess, low), high), math.inf
        while True:
            wrong = expit(-self.signs * (scores + b))
            weighted = self._weigh(wrong)
            descent, curvature = inner(weighted, self.signs), inner(weighted, 1 - wrong)
            if abs(descent) <= EPSILON * weighted.sum():
                return b
            low, high = (b, high) if descent > 0 else (low, b)
            step = descent / curvature if curvature > 0 else math.inf
            if abs(step) < 1e-8:
                return b + step
            if not (low < b + step < high and abs(step) < last_step / 2):
                step = (low + high) / 2 - b
            if not low < b + step < high:
                return b
            b, last_step = b + step, abs(step)

    def at(self, scores: Floats) -> LossPoint:
        """All that is known at Xw."""
        intercept = self.best_intercept(scores)
        scores = scores + intercept
        wrong = expit(-self.signs * scores)
        curvature = wrong * np.maximum(1 - wrong, LEAST_CURVATURE)
        return LossPoint(self.value(scores), scores, intercept, self.signs * wrong, curvature)

    def residual_error(self, point: LossPoint, score_size: float) -> float:
        """The residual's rounding error in epsilons, if that of the scores has this norm."""
        size = math.sqrt(inner(point.residual, self._weigh(point.residual)))
        score_size += abs(point.intercept) * math.sqrt(len(self.signs))
        return size + float(point.curvature.max()) * score_size

    def divergence(self, point: LossPoint, dual: Floats) -> float:
        """The loss's part of the gap: a relative entropy, infinite if `dual` is infeasible."""
        wrong, proposed = self.signs * point.residual, self.signs * dual
        right = expit(self.signs * point.scores)
        terms = rel_entr(proposed, wrong) + rel_entr(right + (wrong - proposed), right)
        if self.weights is not None:
            terms = self.weights * np.where(self.weights > 0, terms, 0.0)
        return max(float(terms.sum()), 0.0)

    def quadratic_model(self, design: Design, point: LossPoint) -> Design:
        """The design in the metric of the curvature, centred in it to eliminate the intercept."""
        metric = self._weigh(np.maximum(point.curvature, 1e-100))
        stored = design.vectors.replace(metric=None, multiple=None, overlap=None)
        sums, squares = along(stored, metric, design.n_threads, Term.MOMENTS).T.copy()
        centring, norms = None, squares
        if self.fit_intercept:
            total = float(metric.sum())
            centring = Centring(sums / total, sums, np.ones(len(metric)), total)
            norms = np.maximum(squares - sums * centring.multiple, 64 * EPSILON * squares)
        source = Source(stored, False, metric, design.n_threads)
        source.gram_capacity = design.source.gram_capacity
        return Design(source, np.where(design.norms > 0, norms, 0.0), centring)

    def step_length(self, point: LossPoint, model: Design, step: Floats) -> float:
        """How much of a step that minimises the penalised quadratic model is safe to take."""
        change = model.combine(step)
        largest = np.abs(change if self.weights is None else change[self.weights > 0]).max()
        slope = -inner(self._weigh(point.residual), change)
        curvature = inner(model.weigh(change), change)
        length = 1.0
        while length * largest > SAFE_CHANGE:
            excess = self.value(point.scores + length * change) - point.value - length * slope
            if excess <= ARMIJO * length * curvature:
                break
            length /= 2
        return length
