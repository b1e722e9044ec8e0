"""Any loss with any penalty, L(y - Aw - b) + g(w), and its certificate.

With r the residual, a dual point q whose weighted sum is zero, and c = A.T @ (weights * q),

    gap = (L(r) + L*(q) - <q, r>) + (g(w) + g*(c) - c @ w),

where a star marks the conjugate. A solver's q is first projected on the equations that it must
meet, and then scaled into the domains of both conjugates. All is scaled by n until reported.

Under the pinball loss an outlier acts only by its sign, but its size would multiply the last
digits of q in the gap. So once its q is at the loss's slope, its residual is clipped.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner, norm
from ..._kernels.linalg.weighted_sums import weighted_inner
from ..._kernels.penalties.penalty import Penalty
from ..._types import EPSILON, NEGLIGIBLE, ROUNDING, VISIBLE, Floats
from ..certificate import Certificate
from ..linalg.collinear import Collinear, Span
from ..linalg.linear_maps import Columns, SmallColumns
from ..monitor import Monitor, Solution
from ..outliers import typical_share
from ..settings import Choices
from .baseline import Baseline
from .residual_losses import ResidualLoss

# Columns whose norms differ by more than this factor get steps of their own.
UNEVEN = 10.0


@dataclass(frozen=True)
class CompositePoint:
    """A model with its best intercept; `correlations` are the c of the dual point."""

    coef: Floats
    intercept: float
    residual: Floats
    correlations: Floats
    certificate: Certificate

    def model(self) -> tuple[Floats, float]:
        return self.coef.copy(), self.intercept


@dataclass(frozen=True)
class CompositeProblem:
    """(loss(target - Aw - b) + term(w)) / n, on centred columns if there is an intercept."""

    design: Design
    target: Floats
    loss: ResidualLoss
    term: Penalty
    fit_intercept: bool
    # Whether the solver can give each feature a step of its own.
    scales_steps: bool = False

    @cached_property
    def squared_norms(self) -> Floats:
        """The columns' squared norms, with a typical one for those that are empty."""
        squares = self.design.squared_norms
        return np.where(squares > 0, squares, self.typical_squared_norm)

    @cached_property
    def typical_squared_norm(self) -> float:
        squared_norms = self.design.squared_norms
        return float(np.median(squared_norms[squared_norms > 0])) if squared_norms.any() else 1.0

    @cached_property
    def prox_squared_norms(self) -> Floats | float:
        """The squared norms by which steps of the penalty's proximal map may be divided."""
        squares, term = self.squared_norms, self.term
        is_uneven = self.scales_steps and squares.max() > UNEVEN**2 * squares.min()
        if term.is_separable or (is_uneven and term.takes_unequal_steps):
            return squares
        return self.typical_squared_norm

    @cached_property
    def features(self) -> Design | Columns:
        """What multiplies by A and by its transpose."""
        return SmallColumns(self.design, False) if SmallColumns.suits(self.design) else self.design

    @cached_property
    def collinear(self) -> Collinear | None:
        return Collinear.detect(self.design, self.loss.weights, self.fit_intercept)

    def fitted(self, scores: Floats) -> tuple[Floats, float, Floats]:
        """The residual with the best intercept, that intercept, and the predictions."""
        r = self.target - scores
        if not self.fit_intercept:
            return r, 0.0, scores
        r -= (intercept := self.loss.intercept(r))
        return r, intercept, scores + intercept

    def slope_ratio(self, r: Floats) -> float:
        """A typical ratio of the loss's slopes to these residuals."""
        slopes = self.loss.size(self.loss.slopes(r))
        return slopes / self.loss.size(r) if slopes > 0 else 1.0

    def _feasible(self, w: Floats) -> Floats:
        # So short a step only projects on the penalty's domain.
        return self.term.proximal(
            w, 1e-30 / (self.prox_squared_norms * self.slope_ratio(self.target))
        )

    def start(self, guess: Floats | None) -> Floats:
        """The guess made feasible, unless it is worse than a start from zero."""
        if guess is not None:
            r, _, predictions = self.fitted(self.features.combine(w := self._feasible(guess)))
            if self.baseline.gain(predictions, self.loss.value(r), self.term.value(w)) > 0:
                return w
        return self.baseline.coef.copy()

    @cached_property
    def baseline(self) -> Baseline:
        w = self._feasible(np.zeros(len(self.design)))
        r, _, predictions = self.fitted(self.features.combine(w))
        return Baseline(self.loss, w, predictions, r, self.term.value(w))

    @cached_property
    def inliers(self) -> Floats:
        """The target with zeros for its outliers."""
        return self.baseline.without_outliers(self.target)

    def with_intercept(self, columns: Columns, w: Floats) -> Floats:
        """The coordinates of these columns: w, and then the best intercept if there is one."""
        if columns.size == len(w):
            return w.copy()
        return np.append(w, self.fitted(columns.combine(w))[1])

    @cached_property
    def _free_scores(self) -> list[Floats]:
        """Orthogonal changes of the scores that cost no penalty."""
        free = [np.ones(self.design.length)] if self.fit_intercept else []
        if self.term.ignores_constants:
            level = _orthogonal(self.design.combine(np.ones(len(self.design))), free, self.loss)
            if self.loss.norm(level) > 16 * ROUNDING * self.design.norms.sum():
                free.append(level)
        return free

    def examine(
        self, w: Floats, q: Floats | None = None, z: Floats | None = None
    ) -> CompositePoint:
        """The certificate of a feasible w. Without a dual point q, the loss's slopes serve.

        `z` is a subgradient of the penalty at w that the correlations c should be close to.
        """
        design, loss, n = self.design, self.loss, self.design.length
        r, intercept, predictions = self.fitted(self.features.combine(w))
        q = _orthogonal(loss.slopes(r) if q is None else q, self._free_scores, loss)
        q = q * (loss.weights > 0)
        c = self.features.products(loss.weights * q) * (design.squared_norms > 0)
        misfit, penalty, q_norm = loss.value(r), self.term.value(w), loss.norm(q)
        objective, gain = misfit + penalty, self.baseline.gain(predictions, misfit, penalty)
        limit = self.baseline.limit_at(predictions)
        clipped = r if limit == math.inf else r.clip(-limit, limit)
        total = (misfit if clipped is r else loss.value(clipped)) + abs(penalty)

        # What rounding leaves of the residual and of q, in norm, and of the objective.
        noise = ROUNDING * (self._target_norm + inner(np.abs(w), self._norms))
        q_noise = q_norm * (ROUNDING + (loss.degree - 1) * noise / (loss.norm(r) + noise or 1.0))
        floor = noise * q_norm + loss.value(np.full(n, noise / math.sqrt(n))) + ROUNDING * total

        gap = measure = math.nan
        if self.term.has_gap:
            shrink, conjugate = self._penalty_dual(c, z, q_noise * self._norms, loss.reach(q))
            gap = self._loss_gap(r, clipped, shrink * q) + penalty + conjugate
            # No penalty that has a gap is ever negative.
            gap = min(objective, abs(gap - shrink * inner(c, w))) / n
            floor = (floor + q_noise * inner(self._norms, np.abs(w))) / n
        else:
            measure, least = self._stationarity(w, c, loss.size(q), q_noise)
            measure, least = measure / self._row_balance, least / self._row_balance
            if self.collinear is not None and q_norm > 0:
                hidden, error = self._newton_decrement(self.collinear, w, c, loss.size(q))
                measure, least = max((measure, least), (hidden, least + error))
            if loss.degree > 1:
                # A cosine squared is the share of the misfit that a step would remove. What
                # counts is how that compares with the share already removed.
                removed = math.sqrt(max(gain, 0.0) / (misfit or 1.0))
                unit = min(1.0, max(removed, measure, least))
                measure, least = measure / unit, least / unit
            # The measure is that of q, so q must also be close to the loss's slopes.
            if (loss_gap := self._loss_gap(r, clipped, loss.reach(q) * q)) > floor:
                measure = max(measure, loss_gap / (min(total, max(gain, loss_gap)) or math.inf))
            scale = min(total, max(gain, floor)) if gain > 0 else total
            floor = max(least, floor / (scale or math.inf))
            # An exact fit has no cosines, and is optimal if it minimises the penalty too.
            decay = (misfit / self._typical_misfit) ** (1 / loss.degree)
            if decay < measure:
                measure = min(measure, max(decay, self._stationarity(w, 0 * c, 0.0, 0.0)[0]))
        precise_gain = gain / n if limit < math.inf and gain < objective else math.nan
        baseline = self.baseline.objective / n
        certificate = Certificate(objective / n, gap, floor, measure, baseline, precise_gain)
        return CompositePoint(w, intercept, r, c, certificate)

    def _penalty_dual(
        self, c: Floats, z: Floats | None, noise: Floats, reach: float
    ) -> tuple[float, float]:
        """A factor up to `reach` that makes c feasible for the penalty, and its conjugate there."""
        if z is not None:
            # On a long column the rounding of c alone can exceed the penalty's slope.
            is_rounding = np.abs(c - z) <= noise
            c = np.where(is_rounding, z, c)
            if self.term.takes_unequal_steps:
                noise = np.where(is_rounding, ROUNDING * np.abs(c), noise)
        shrink, conjugate = self.term.dual(reach * c, noise)
        return reach * shrink, conjugate

    @cached_property
    def _target_norm(self) -> float:
        return self.loss.norm(self.inliers)

    @cached_property
    def _row_balance(self) -> float:
        """One, unless a few huge rows inflate every column's norm, and so shrink the cosines."""
        # Irregular multiples keep the columns from cancelling each other.
        mix = np.cos(np.arange(len(self.design))) / np.sqrt(self.squared_norms)
        scores = self.design.combine(mix)[self.loss.weights > 0]
        share = typical_share(scores - np.median(scores), np.ones(len(scores)), 2)
        return min(1.0, max(10 * math.sqrt(share), ROUNDING))

    @cached_property
    def _typical_misfit(self) -> float:
        """The loss of zero coefficients, if no row counted for more than the typical one."""
        loss, r = self.loss, self.target
        if self.fit_intercept:
            r = r - np.median(r[loss.weights > 0])
        return loss.value(r) * typical_share(r, loss.weights, loss.degree) or 1.0

    @cached_property
    def _norms(self) -> Floats:
        """The columns' norms in the loss's own weights."""
        if self.design.source.metric is None or self.loss.weights is self.design.source.metric:
            return self.design.norms
        return np.sqrt(self.design.weighted_squares(self.loss.weights))

    def _loss_gap(self, r: Floats, clipped: Floats, q: Floats) -> float:
        """The loss's part of the gap. Outliers with q at their slope count as `clipped`."""
        loss = self.loss
        if clipped is not r:
            slopes = loss.slopes(r)
            r = np.where(np.abs(slopes - q) <= NEGLIGIBLE * np.abs(slopes), clipped, r)
        return loss.value(r) + loss.conjugate(q) - weighted_inner(loss.weights, q, r)

    def _stationarity(
        self, w: Floats, c: Floats, q_size: float, q_noise: float
    ) -> tuple[float, float]:
        """How far a proximal gradient step moves w, and what rounding leaves of that.

        With no penalty, this is about the norm of the cosines between the columns and q.
        """
        squared_norms, (step, size) = self.prox_squared_norms, self._natural_step(w, q_size)
        moved = norm((self.term.proximal(w + step * c, step) - w) * np.sqrt(squared_norms))
        spread = norm(self._norms / np.sqrt(squared_norms))
        return moved / size, ROUNDING + (spread * q_noise / q_size if q_size else 0.0)

    def _natural_step(self, w: Floats, q_size: float) -> tuple[Any, float]:
        """The step at which a cosine of one moves the scores by their own size, and that size."""
        size = self._target_norm + norm(w * np.sqrt(self.prox_squared_norms)) or 1.0
        slope = q_size or ROUNDING * size * self.slope_ratio(self.inliers)
        return size / (slope * self.prox_squared_norms), size

    def _newton_decrement(
        self, collinear: Collinear, w: Floats, c: Floats, q_size: float
    ) -> tuple[float, float]:
        """As `_stationarity`, for a Newton step in the directions that the penalty leaves free."""
        step, size = self._natural_step(w, q_size)
        stepped = self.term.proximal(target := w + step * c, step)
        jacobian = self.term.jacobian(target, step, stepped)
        if self.term.is_separable:
            return collinear.projection(c / q_size, jacobian.diagonal > 0)
        # Along an eigenvector, the proximal map's slope is 1 / (1 + the penalty's curvature).
        units = np.sqrt(self.prox_squared_norms * np.ones(len(w)))
        shortfall, directions = np.linalg.eigh(jacobian.complement())
        # Finite differences give a slope to half the digits, and so blur a zero or a one.
        blur = VISIBLE * math.sqrt(EPSILON)
        if not (is_free := shortfall < 1 - blur).any():
            return 0.0, 0.0
        slopes = np.where(shortfall > blur, 1 - shortfall, 1)[is_free]
        directions = directions.T[is_free]
        columns = collinear.centred / units[:, None]
        vectors = np.hstack([directions @ columns, np.diag(np.sqrt(1 / slopes - 1))])
        sizes = np.abs(directions) @ np.linalg.norm(columns, axis=1) + np.sqrt(1 / slopes - 1)
        gradient = directions @ ((stepped - w) * units) / (size * slopes)
        return Span(vectors, self.design.n_threads, sizes).projection(gradient)


def solution_at(monitor: Monitor, choices: Choices) -> Solution:
    """The result of a run whose iterates are `CompositePoint`s."""
    coef, intercept = monitor.iterate.model()
    return replace(monitor.solution(coef, choices), intercept=intercept)


def _orthogonal(v: Floats, directions: list[Floats], loss: ResidualLoss) -> Floats:
    """v less its parts along directions that are orthogonal in the loss's weights."""
    for direction in directions:
        weighted = loss.weights * direction
        v = v - direction * (inner(weighted, v) / inner(weighted, direction))
    return v
