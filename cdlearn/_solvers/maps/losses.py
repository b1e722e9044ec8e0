"""The two kinds of loss: a smooth one is expanded, and any other gets multipliers of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.losses.binomial import Binomial
from ..._kernels.losses.huber import Huber
from ..._kernels.losses.logistic import Logistic
from ..._kernels.losses.predictor import Predictor
from ..._types import ROUNDING, TAIL_STEP, Floats
from .. import costs
from ..composite.lagrangian import loss_term
from ..composite.residual_losses import Largest
from ..linalg.curvatures import Curvature, Diagonal, Summed, Weighted
from ..linalg.multipliers import Round, Term
from .problem import MappedProblem, Point
from .subproblem import Subproblem


class SmoothProblem(MappedProblem):
    """For a compiled `Loss`. Each subproblem is Newton's model, which costs one Gram matrix."""

    def __init__(self, offset: Floats | None, *arguments: Any) -> None:
        self._offset = 0.0 if offset is None else offset
        super().__init__(*arguments)

    def loss_at(self, scores: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        scores = scores + self._offset
        value, [intercept], slopes, curvature = Predictor(self.loss, self.has_intercept).at(scores)
        return value, float(intercept), scores + intercept, slopes, curvature

    def subproblem(self, point: Point) -> Subproblem:
        columns, size = self.columns, self.columns.size
        hessian: Curvature = Weighted(columns, point.curvature)
        if self.has_room and costs.gram_epoch(size, size) <= columns.cost:
            lower = np.tril(columns.gram(point.curvature))
            hessian = Summed(lower + np.tril(lower, -1).T, columns.n_threads)
        quadratic = self.quadratic(point, columns.products(point.slopes), hessian)
        return Subproblem(quadratic, self.hinges, point.coef, self.system)

    def dual_point(self, point: Point, solved: Subproblem) -> tuple[Floats, Floats]:
        """The slopes that the model predicts, shrunk if they are steeper than the loss can be."""
        slopes, shrink = point.slopes + point.curvature * self.columns.combine(solved.step), 1.0
        if isinstance(self.loss, Huber | Logistic):
            steepest = self.loss.delta if isinstance(self.loss, Huber) else 1 - ROUNDING
            shrink = steepest / max(np.abs(self._residual(slopes)).max(), steepest)
        elif isinstance(self.loss, Binomial):
            shrink = self.loss.reach(self._residual(slopes))
        return shrink * slopes, shrink * solved.z

    def loss_gap(self, point: Point, slopes: Floats) -> float:
        return self.loss.divergence(point.scores, *map(self._residual, (point.slopes, slopes)))

    def _residual(self, slopes: Floats) -> Floats:
        return -slopes / np.where(self.loss.weights > 0, self.loss.weights, np.inf)

    def is_on_tail(self, before: Point, after: Point) -> bool:
        moves = self.loss.tail_rate * np.abs(after.scores - before.scores)
        return self.loss.has_flat_tail and moves[self.loss.weights > 0].max() > TAIL_STEP


class ResidualProblem(MappedProblem):
    """For a `ResidualLoss` of target - Xw - b. The scores of its points are those residuals."""

    def __init__(self, target: Floats, *arguments: Any) -> None:
        self._target = target
        super().__init__(*arguments)

    def loss_at(self, scores: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        """For a curvature it has the ratio of a typical slope to a typical residual."""
        loss, r = self.loss, self._target - scores
        r -= (intercept := loss.intercept(r) if self.has_intercept else 0.0)
        # Under a loss with kinks, many residuals end at zero and say nothing of the scale.
        usual = r if loss.degree > 1 else self._target
        size = loss.size(usual.clip(-(limit := loss.outlier_limit(usual)), limit))
        ratio = loss.size(loss.slopes(usual)) / size if size else 1.0
        slopes = -loss.weights * loss.slopes(r)
        return loss.value(r), intercept, r, slopes, ratio * loss.weights

    def subproblem(self, point: Point) -> Subproblem:
        return _WithLoss(self, point)

    def dual_point(self, point: Point, solved: _WithLoss) -> tuple[Floats, Floats]:
        shrink = self.loss.reach(solved.q)
        return -shrink * self.loss.weights * solved.q, shrink * solved.z

    def loss_gap(self, point: Point, slopes: Floats) -> float:
        q = -slopes / np.where(self.loss.weights > 0, self.loss.weights, np.inf)
        return _gap(self.loss, point.scores, q)


class _WithLoss(Subproblem):
    """The whole problem, in which the loss is a second term, with the multiplier q.

    Under the largest residual, q comes from a subtraction whose rounding the sharpness magnifies.
    Once the solution is known, a low sharpness for that term recovers the digits.
    """

    def __init__(self, problem: ResidualProblem, point: Point) -> None:
        self._loss, self._columns, self._r = problem.loss, problem.columns, point.scores
        self.q = self._loss.slopes(self._r)
        self._unit = point.curvature.max() / self._loss.weights.max()
        self._is_delicate, self._is_polishing = isinstance(self._loss, Largest), False
        self._least_gap = ROUNDING * point.objective
        gradient, flat = np.zeros((2, self._columns.size))
        quadratic = problem.quadratic(point, gradient, Diagonal(flat))
        super().__init__(quadratic, problem.hinges, point.coef, problem.system)

    def resume(self, earlier: _WithLoss) -> None:
        super().resume(earlier)
        self.q = earlier.q
        self._is_polishing = self._is_delicate and earlier.is_solved and not earlier._is_polishing

    @property
    def _loss_sharpness(self) -> float:
        return 1.0 if self._is_polishing else self.sharpness

    def terms(self) -> list[Term]:
        sigma = self._loss_sharpness * self._unit
        return [*super().terms(), loss_term(self._loss, self._columns, sigma, self.q, self._r)]

    def end_round(self, finished: Round) -> float:
        most = super().end_round(finished)
        self.q = -finished.terms[1].multiplier
        self._r = self._r - self._columns.combine(finished.moved)
        self.is_solved &= _gap(self._loss, self._r, self.q) <= self._least_gap
        return most

    def noise(self) -> Floats:
        growth = self._is_delicate * self._loss_sharpness / len(self.q)
        return super().noise() + growth * self.quadratic.noise


def _gap(loss: Any, r: Floats, q: Floats) -> float:
    return loss.value(r) + loss.conjugate(q) - inner(loss.weights * q, r)
