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
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.gram import dense_gram, sparse_gram
from ..._kernels.data.outer_products import sum_outer_products
from ..._kernels.data.scans import Term as Scan
from ..._kernels.data.scans import across, along, inner
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from ..outliers import typical_share
from .residual_losses import ResidualLoss
from .terms import Term, norm

# An outlier's dual value counts as equal to the loss's slope if it is this close, relatively.
SATURATED = 1e-5
# Columns whose norms differ by more than this factor get steps of their own.
UNEVEN = 10.0


class Columns:
    """A design's columns as they are stored, followed by ones if there is an intercept.

    Centring a sparse column would change the slope of a general loss in every row.
    """

    def __init__(self, design: Design, fit_intercept: bool) -> None:
        self.vectors, self.n_threads = design.vectors, design.n_threads
        self.n_features, self.size = len(design), len(design) + fit_intercept

    def combine(self, x: Floats) -> Floats:
        p = self.n_features
        return across(self.vectors, x[:p], self.n_threads) + x[p:].sum()

    def products(self, v: Floats) -> Floats:
        return np.append(along(self.vectors, v, self.n_threads), v.sum())[: self.size]

    def squares(self, weights: Floats) -> Floats:
        """The weighted squared norm of each column."""
        squares = along(self.vectors, weights, self.n_threads, Scan.MOMENTS)[:, 1]
        return np.append(squares, weights.sum())[: self.size]

    def row_squares(self, weights: Floats) -> Floats:
        """The weighted squared norm of each row."""
        p = self.n_features
        squares = across(self.vectors, weights[:p], self.n_threads, Scan.MOMENTS)[:, 1]
        return squares + weights[p:].sum()

    def gram(self, weights: Floats) -> Floats:
        p, rows = self.n_features, np.flatnonzero(weights)
        block, gram = np.zeros((p, p)), np.empty((self.size, self.size))
        if not self.vectors.is_dense and self.vectors.is_sorted:
            block = sum_outer_products(self.vectors, weights)
        elif not self.vectors.is_dense:
            sparse_gram(self.vectors.replace(metric=weights), 0, block, self.n_threads)
        elif len(rows):
            dense_gram(
                self.vectors,
                np.arange(p, dtype=np.intp),
                False,
                weights,
                0,
                block,
                self.n_threads,
                rows,
            )
        gram[:p, :p] = block
        if self.size > p:
            gram[p] = gram[:, p] = self.products(weights)
        return gram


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


class _Origin(NamedTuple):
    """The model from which gains are measured: the feasible one nearest to zero."""

    coef: Floats
    predictions: Floats
    residual: Floats
    misfit: float
    penalty: float
    outlier_limit: float


@dataclass(frozen=True)
class CompositeProblem:
    """(loss(target - Aw - b) + term(w)) / n, on centred columns if there is an intercept."""

    design: Design
    target: Floats
    loss: ResidualLoss
    term: Term
    fit_intercept: bool
    # Whether the solver can give each feature a step of its own.
    scales_steps: bool = False

    @cached_property
    def squared_norms(self) -> Floats:
        """The columns' squared norms, with a typical one for those that are empty."""
        return np.where(
            self.design.squared_norms > 0, self.design.squared_norms, self.typical_squared_norm
        )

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

    def residual(self, scores: Floats) -> tuple[Floats, float]:
        """The residual with the best intercept, and that intercept."""
        r = self.target - scores
        intercept = self.loss.intercept(r) if self.fit_intercept else 0.0
        return r - intercept, intercept

    def stiffness(self, r: Floats) -> float:
        """A typical ratio of the loss's slopes to these residuals."""
        slopes = self.loss.size(self.loss.slopes(r))
        return slopes / self.loss.size(r) if slopes > 0 else 1.0

    def _feasible(self, w: Floats) -> Floats:
        # So short a step only projects on the penalty's domain.
        return self.term.prox(w, 1e-30 / (self.prox_squared_norms * self.stiffness(self.target)))

    def start(self, guess: Floats | None) -> Floats:
        """The guess made feasible, unless it is worse than a start from zero."""
        if guess is None:
            return self._origin.coef.copy()
        scores = self.design.combine(warm := self._feasible(guess))
        r, intercept = self.residual(scores)
        gain = self._gain(scores + intercept, self.loss.value(r), self.term.value(warm))
        return warm if gain > 0 else self._origin.coef.copy()

    @cached_property
    def _origin(self) -> _Origin:
        w = self._feasible(np.zeros(len(self.design)))
        r, intercept = self.residual(scores := self.design.combine(w))
        misfit, penalty = self.loss.value(r), self.term.value(w)
        return _Origin(w, scores + intercept, r, misfit, penalty, self.loss.outlier_limit(r))

    def _limit(self, predictions: Floats) -> float:
        """The size at which to clip residuals. No row that has changed its sign is beyond it."""
        origin = self._origin
        if origin.outlier_limit == math.inf:
            return math.inf
        moves = (predictions - origin.predictions)[self.loss.weights > 0]
        return max(origin.outlier_limit, 2 * np.abs(moves).max())

    def _gain(self, predictions: Floats, misfit: float, penalty: float) -> float:
        """How far the objective lies below the origin's, with all its digits."""
        origin, loss = self._origin, self.loss
        if (limit := self._limit(predictions)) == math.inf:
            return origin.misfit + origin.penalty - misfit - penalty
        first = origin.residual.clip(-limit, limit)
        last = first - (predictions - origin.predictions)
        return loss.value(first) - loss.value(last) + origin.penalty - penalty

    def clipped_target(self, factor: float) -> Floats:
        """The target, with its outliers pulled in to this multiple of their limit."""
        origin = self._origin
        limit = factor * origin.outlier_limit
        clipped = origin.predictions + np.copysign(limit, origin.residual)
        return np.where(np.abs(origin.residual) > limit, clipped, self.target)

    def scale_vector(self, point: CompositePoint | None = None) -> Floats:
        """The target, for setting scales: its outliers count only as far as a model fits them."""
        if (limit := self._origin.outlier_limit) == math.inf:
            return self.target
        fitted = 0.0 if point is None else self.design.combine(point.coef)
        return np.where(np.abs(self._origin.residual) > limit, fitted, self.target)

    def with_intercept(self, columns: Columns, w: Floats) -> Floats:
        """The coordinates of these columns: w, and then the best intercept if there is one."""
        return np.append(w, self.residual(columns.combine(w))[1])[: columns.size]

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
        r, intercept = self.residual(scores := design.combine(w))
        q = _orthogonal(loss.slopes(r) if q is None else q, self._free_scores, loss)
        q = q * (loss.weights > 0)
        c = design.products(loss.weights * q) * (design.squared_norms > 0)
        misfit, penalty, q_norm = loss.value(r), self.term.value(w), loss.norm(q)
        objective, gain = misfit + penalty, self._gain(scores + intercept, misfit, penalty)
        limit = self._limit(scores + intercept)
        clipped = r if limit == math.inf else r.clip(-limit, limit)
        visible = objective if limit == math.inf else loss.value(clipped) + penalty

        # What rounding leaves of the residual and of q, in norm, and of the objective.
        noise = ROUNDING * (self._target_norm + inner(np.abs(w), self._norms))
        q_noise = q_norm * (ROUNDING + (loss.degree - 1) * noise / (loss.norm(r) + noise or 1.0))
        floor = noise * q_norm + loss.value(np.full(n, noise / math.sqrt(n)))
        floor += ROUNDING * abs(visible)

        gap = measure = math.nan
        if self.term.has_gap:
            c_noise = q_noise * self._norms
            # On a long column the rounding of c alone can exceed the penalty's slope.
            is_rounding = z is not None and np.abs(c - z) <= c_noise
            exact, slack = np.where(is_rounding, 0 if z is None else z, c), c_noise
            if self.term.takes_unequal_steps:
                slack = np.where(is_rounding, ROUNDING * np.abs(exact), c_noise)
            shrink, conjugate = self.term.dual(exact * (reach := loss.reach(q)), slack)
            shrink *= reach
            gap = (
                self._loss_gap(r, clipped, shrink * q) + penalty + conjugate - shrink * inner(c, w)
            )
            # No penalty that has a gap is ever negative.
            gap, floor = min(objective, abs(gap)) / n, (floor + inner(c_noise, np.abs(w))) / n
        else:
            loss_gap = self._loss_gap(r, clipped, loss.reach(q) * q)
            total = visible - penalty + abs(penalty) or math.inf
            measure, least = self._stationarity(w, c, loss.size(q), q_noise)
            if loss.degree > 1:
                # A cosine squared is the share of the misfit that a step would remove.
                explained = min(
                    1.0, max(math.sqrt(max(gain, 0.0) / (misfit or 1.0)), measure, least)
                )
                measure, least = measure / explained, least / explained
            if loss_gap > floor:
                measure = max(measure, loss_gap / min(total, max(gain, loss_gap)))
            floor = max(least, floor / (min(total, max(gain, floor)) if gain > 0 else total))
            # An exact fit has no cosines, and is optimal if it minimises the penalty too.
            decay = (misfit / self._typical_misfit) ** (1 / loss.degree)
            if decay < measure:
                measure = min(measure, max(decay, self._stationarity(w, 0 * c, 0.0, 0.0)[0]))
        baseline = (self._origin.misfit + self._origin.penalty) / n
        precise_gain = gain / n if limit < math.inf and gain < objective else math.nan
        certificate = Certificate(objective / n, gap, floor, measure, baseline, precise_gain)
        return CompositePoint(w, intercept, r, c, certificate)

    @cached_property
    def _target_norm(self) -> float:
        return self.loss.norm(self.scale_vector())

    @cached_property
    def _typical_misfit(self) -> float:
        """The loss of zero predictions, if no row counted for more than the typical one."""
        loss = self.loss
        return (
            loss.value(self.target) * typical_share(self.target, loss.weights, loss.degree) or 1.0
        )

    @cached_property
    def _norms(self) -> Floats:
        """The columns' norms in the loss's own weights."""
        if self.design.source.metric is None or self.loss.weights is self.design.source.metric:
            return self.design.norms
        return np.sqrt(self.design.weighted_bound(self.loss.weights))

    def _loss_gap(self, r: Floats, clipped: Floats, q: Floats) -> float:
        """The loss's part of the gap. Outliers whose q is saturated count as `clipped`."""
        loss = self.loss
        if clipped is not r:
            slopes = loss.slopes(r)
            r = np.where(np.abs(slopes - q) <= SATURATED * np.abs(slopes), clipped, r)
        return loss.value(r) + loss.conjugate(q) - inner(loss.weights * q, r)

    def _stationarity(
        self, w: Floats, c: Floats, q_size: float, q_noise: float
    ) -> tuple[float, float]:
        """How far a proximal gradient step moves w, and what rounding leaves of that.

        With no penalty, this is about the norm of the cosines between the columns and q.
        """
        squared_norms = self.prox_squared_norms
        size = self._target_norm + norm(w * np.sqrt(squared_norms)) or 1.0
        slope = q_size or ROUNDING * size * self.stiffness(self.scale_vector())
        step = size / (slope * squared_norms)
        moved = norm((self.term.prox(w + step * c, step) - w) * np.sqrt(squared_norms))
        spread = norm(self._norms / np.sqrt(squared_norms))
        return moved / size, ROUNDING + (spread * q_noise / q_size if q_size else 0.0)


def _orthogonal(v: Floats, directions: list[Floats], loss: ResidualLoss) -> Floats:
    """v less its parts along directions that are orthogonal in the loss's weights."""
    for direction in directions:
        weighted = loss.weights * direction
        v = v - direction * (inner(weighted, v) / inner(weighted, direction))
    return v
