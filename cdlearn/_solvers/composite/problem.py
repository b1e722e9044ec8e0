"""Any loss with any penalty, L(y - Aw - b) + g(w), and its certificate.

With r the residual, a dual point q whose weighted sum is zero, and c = A.T @ (weights * q),

    gap = (L(r) + L*(q) - <q, r>) + (g(w) + g*(c) - c @ w),

where a star marks the conjugate. A solver's q is first projected on the equations that it must
meet, and then scaled into the domains of both conjugates. All is scaled by n until reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.gram import dense_gram, sparse_gram
from ..._kernels.data.outer_products import sum_outer_products
from ..._kernels.data.scans import Term as Scan
from ..._kernels.data.scans import across, along, inner
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from .residual_losses import ResidualLoss
from .terms import Term, norm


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
            dense_gram(self.vectors, np.arange(p), False, weights, 0, block, self.n_threads, rows)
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


@dataclass(frozen=True)
class CompositeProblem:
    """(loss(target - Aw - b) + term(w)) / n, on centred columns if there is an intercept."""

    design: Design
    target: Floats
    loss: ResidualLoss
    term: Term
    fit_intercept: bool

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

    def prox_squared_norms(self) -> Floats | float:
        """The squared norms by which steps of the penalty's proximal map may be divided."""
        return self.squared_norms if self.term.is_separable else self.typical_squared_norm

    def residual(self, scores: Floats) -> tuple[Floats, float]:
        """The residual with the best intercept, and that intercept."""
        r = self.target - scores
        intercept = self.loss.intercept(r) if self.fit_intercept else 0.0
        return r - intercept, intercept

    def objective(self, w: Floats) -> float:
        return self.loss.value(self.residual(self.design.combine(w))[0]) + self.term.value(w)

    def stiffness(self, r: Floats) -> float:
        """A typical ratio of the loss's slopes to these residuals."""
        slopes = self.loss.size(self.loss.slopes(r))
        return slopes / self.loss.size(r) if slopes > 0 else 1.0

    def start(self, guess: Floats | None) -> Floats:
        """The guess made feasible, unless it is worse than a start from zero."""
        # So short a step only projects on the penalty's domain.
        step = 1e-30 / (self.typical_squared_norm * self.stiffness(self.target))
        cold = self.term.prox(np.zeros(len(self.design)), step)
        if guess is None:
            return cold
        warm = self.term.prox(guess, step)
        return warm if self.objective(warm) < self.objective(cold) else cold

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

    def examine(self, w: Floats, q: Floats | None = None) -> CompositePoint:
        """The certificate of a feasible w. Without a dual point q, the loss's slopes serve."""
        design, loss, n = self.design, self.loss, self.design.length
        r, intercept = self.residual(design.combine(w))
        q = _orthogonal(loss.slopes(r) if q is None else q, self._free_scores, loss)
        q = q * (loss.weights > 0)
        c = design.products(loss.weights * q) * (design.squared_norms > 0)
        misfit, penalty = loss.value(r), self.term.value(w)
        objective, pull = misfit + penalty, loss.norm(q)

        # What rounding leaves of the residual and of q, in norm, and of the objective.
        noise = ROUNDING * (loss.norm(self.target) + inner(np.abs(w), self._norms))
        blur = pull * (ROUNDING + (loss.degree - 1) * noise / (loss.norm(r) + noise or 1.0))
        floor = noise * pull + loss.value(np.full(n, noise / math.sqrt(n)))
        floor += ROUNDING * abs(objective)

        if self.term.has_gap:
            doubt = blur * self._norms
            shrink, conjugate = self.term.dual(c * (reach := loss.reach(q)), doubt)
            shrink *= reach
            gap = self._loss_gap(misfit, r, shrink * q) + penalty + conjugate - shrink * inner(c, w)
            floor += inner(doubt, np.abs(w))
            # No penalty that has a gap is ever negative.
            certificate = Certificate(objective / n, min(objective, abs(gap)) / n, floor / n)
        else:
            measure, least = self._stationarity(w, c, loss.size(q), blur)
            if (scale := misfit + abs(penalty)) > 0:
                measure = max(measure, self._loss_gap(misfit, r, loss.reach(q) * q) / scale)
                least = max(least, floor / scale)
            # An exact fit has no cosines, and is optimal if it minimises the penalty too.
            decay = (misfit / (loss.value(self.target) or 1.0)) ** (1 / loss.degree)
            if decay < measure:
                measure = min(measure, max(decay, self._stationarity(w, 0 * c, 0.0, 0.0)[0]))
            certificate = Certificate(objective / n, math.nan, least, measure)
        return CompositePoint(w, intercept, r, c, certificate)

    @cached_property
    def _norms(self) -> Floats:
        """The columns' norms in the loss's own weights."""
        if self.design.source.metric is None or self.loss.weights is self.design.source.metric:
            return self.design.norms
        return np.sqrt(self.design.weighted_bound(self.loss.weights))

    def _loss_gap(self, misfit: float, r: Floats, q: Floats) -> float:
        return misfit + self.loss.conjugate(q) - inner(self.loss.weights * q, r)

    def _stationarity(self, w: Floats, c: Floats, pull: float, blur: float) -> tuple[float, float]:
        """How far a proximal gradient step moves w, and what rounding leaves of that.

        With no penalty, this is about the norm of the cosines between the columns and q,
        whose size is `pull`.
        """
        squared_norms = self.prox_squared_norms()
        size = self.loss.norm(self.target) + norm(w * np.sqrt(squared_norms)) or 1.0
        step = size / ((pull or ROUNDING * size * self.stiffness(self.target)) * squared_norms)
        moved = norm((self.term.prox(w + step * c, step) - w) * np.sqrt(squared_norms))
        spread = norm(self._norms / np.sqrt(squared_norms))
        return moved / size, ROUNDING + (spread * blur / pull if pull else 0.0)


def _orthogonal(v: Floats, directions: list[Floats], loss: ResidualLoss) -> Floats:
    """v less its parts along directions that are orthogonal in the loss's weights."""
    for direction in directions:
        weighted = loss.weights * direction
        v = v - direction * (inner(weighted, v) / inner(weighted, direction))
    return v
