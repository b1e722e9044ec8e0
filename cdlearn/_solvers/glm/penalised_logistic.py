"""Logistic regression with an elastic net penalty, and its duality gap.

A dual point is a residual theta whose entries are signed probabilities, whose weighted sum is
zero if there is an intercept, and which is orthogonal to the unpenalised features. The gap is
its relative entropy from the model's own residual, plus the penalty's part as in the Lasso.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._kernels.data.scans import inner
from ..._kernels.linalg.active_set import newton
from ..._kernels.penalties.optimality import Optimality
from ..._kernels.penalties.penalty import Penalty
from ..._types import EPSILON, ROUNDING, Floats
from ..certificate import Certificate
from .logistic import LogisticLoss
from .losses import LossPoint
from .sparse_problem import (
    DualBall,
    SparsePoint,
    SparseProblem,
    fenchel_gap,
    penalty_gap,
)

STRETCH, MOST_STRETCH = 1.4, 4


@dataclass(frozen=True)
class LogisticPoint(SparsePoint):
    loss: LossPoint


@dataclass(frozen=True)
class PenalisedLogistic(SparseProblem):
    """(loss(Aw) + penalty(w)) / n, with the intercept at its best."""

    loss: LogisticLoss

    def start(self, guess: Floats | None) -> Floats:
        """The guess, unless it is worse than zero."""
        w = self._in_scale(guess, 1 / EPSILON)
        if w.any():
            zero = 0 * w
            value = self._loss_at(w).value + self.penalty.total_change(zero, w)
            return w if value < self._loss_at(zero).value else zero
        return w

    def _loss_at(self, w: Floats) -> LossPoint:
        return self.loss.at(self.design.combine(w))

    def stretch(self, w: Floats) -> None:
        """Lengthen w while that pays: on nearly separable classes, Newton's steps fall short."""
        scores, zero = self.design.combine(w), 0 * w

        def value_at(factor: float) -> float:
            return self.loss.at(factor * scores).value + self.penalty.total_change(zero, factor * w)

        factor, value = 1.0, value_at(1.0)
        while factor < MOST_STRETCH and (longer := value_at(STRETCH * factor)) < value:
            factor, value = STRETCH * factor, longer
        w *= factor

    def model_at(self, w: Floats) -> tuple[Floats, float]:
        return w.copy(), self._loss_at(w).intercept

    def _optimality(self, w: Floats, gradient: Floats, loss: LossPoint) -> Optimality:
        noise = ROUNDING * self.loss.residual_error(loss, 0.0)
        growth = ROUNDING * float(loss.curvature.max())
        return Optimality(self.penalty, w, gradient, self.design.norms, noise, growth)

    def _refit_unpenalised(self, loss: LossPoint, gradient: Floats) -> Floats:
        """The residual that a Newton step on the unpenalised features predicts."""
        model = self.loss.quadratic_model(self.design.take(self._unpenalised), loss)
        step, slopes = 0 * gradient[self._unpenalised], gradient[self._unpenalised]
        newton(model.gram(), Penalty(), step, slopes, 1e3 * (len(step) + 10) ** 3)
        return loss.residual - loss.curvature * model.combine(step)

    def examine(self, w: Floats) -> LogisticPoint:
        design, n, loss = self.design, self.design.length, self._loss_at(w)
        residual = design.residual(-loss.residual)
        gradient = design.products(residual[:-2])
        terms = self._optimality(w, gradient, loss)
        objective = loss.value + terms.lasso + terms.ridge
        distance = math.sqrt(-inner(loss.residual, residual[:-2]))
        if not self._has_gap:
            certificate = self._stationarity(objective / n, terms, distance, math.sqrt(n) / 2)
            return LogisticPoint(certificate, residual, gradient, terms, None, loss)

        theta, dual_gradient, dual_terms = loss.residual, gradient, terms
        if len(self._unpenalised):
            theta = self._refit_unpenalised(loss, gradient)
            dual_gradient = design.products(design.weigh(-theta))
            dual_terms = self._optimality(w, dual_gradient, loss)
        shrink = dual_terms.shrink
        gap = self.loss.divergence(loss, shrink * theta) + penalty_gap(dual_terms, shrink)
        if self.penalty.l2 > 0:
            fenchel = self.loss.divergence(loss, theta) + fenchel_gap(dual_terms)
            gap, shrink = min((gap, shrink), (fenchel, 1.0))
        floor = terms.noise * (2 * terms.size + distance + terms.noise) + ROUNDING * objective
        # Unpenalised features may separate the classes. The infimum, zero, is then not attained.
        floor += EPSILON**2 * n
        # The loss's curvature is at most a quarter, so its dual is four times as concave.
        radius = math.sqrt((2 if self.penalty.l2 else 0.5) * (gap + floor))
        ball = DualBall(dual_gradient, shrink, radius) if radius < math.inf else None
        certificate = Certificate(objective / n, min(gap, objective) / n, floor / n)
        return LogisticPoint(certificate, residual, gradient, terms, ball, loss)
