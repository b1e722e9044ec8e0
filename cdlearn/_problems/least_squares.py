"""Least squares with an elastic net penalty, and its duality gap.

With r = y - Aw, every vector theta gives a lower bound D(theta) on the objective P(w), and

    P(w) - D(theta) = |r - theta|**2 / 2 + sum_j (h_j(w_j) + h_j*(c_j) - c_j w_j),

where c = A.T @ theta and h* is the conjugate. Each term is non-negative, so the gap is
summed in this form, free of cancellation. All is scaled by n until it is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels.newton import newton
from .._kernels.optimality import Optimality, unscreened
from .._kernels.penalties import ElasticNet
from .._kernels.scans import inner
from .._types import EPSILON, Floats, Indices
from .design import Design
from .problem import Certificate, Point

# The error of a residual, in epsilons of the terms that are summed to form it.
ROUNDING = 4 * EPSILON


class DualBall(NamedTuple):
    """The dual optimum lies within `radius` of a point whose gradient is shrink * gradient."""

    gradient: Floats
    shrink: float
    radius: float


@dataclass(frozen=True)
class SparsePoint(Point):
    """A point, with what working sets and screening need."""

    optimality: Optimality
    ball: DualBall | None


@dataclass(frozen=True)
class PenalisedLeastSquares:
    """(|y - Aw|**2 / 2 + penalty(w)) / n, for centred y."""

    design: Design
    target: Floats
    penalty: ElasticNet

    def restrict(self, chosen: Indices) -> PenalisedLeastSquares:
        """The problem with all other coordinates held at zero."""
        return PenalisedLeastSquares(
            self.design.take(chosen), self.target, self.penalty.take(chosen)
        )

    def start(self, guess: Floats | None) -> Floats:
        if guess is None:
            return np.zeros(len(self.design))
        w = np.where(self.design.norms > 0, guess, 0.0)
        w = np.maximum(w, 0) if self.penalty.positive else w
        # A guess in other units is worse than none, and its squares could overflow.
        with np.errstate(over="ignore", invalid="ignore"):
            is_in_scale = np.max(np.abs(w) * self.design.roots) <= self._target_norm / EPSILON
        return w if is_in_scale else np.zeros_like(w)

    @cached_property
    def _target_norm(self) -> float:
        return math.sqrt(inner(self.target, self.design.weigh(self.target)))

    @cached_property
    def _unpenalised(self) -> Indices:
        if self.penalty.l1 == 0 and self.penalty.l2 == 0:
            return np.arange(len(self.design))
        return np.flatnonzero(self.penalty.weights == 0)

    @cached_property
    def _has_gap(self) -> bool:
        n_free = len(self._unpenalised)
        return n_free < len(self.design) and n_free <= self.design.source.gram_capacity

    @cached_property
    def _unpenalised_block(self) -> tuple[Design, Floats, ElasticNet]:
        design = self.design.take(self._unpenalised)
        return design, design.gram(), self.penalty.take(self._unpenalised)

    def _refit_unpenalised(self, w: Floats, gradient: Floats) -> Floats:
        """The change in Aw that makes the unpenalised coordinates optimal, as the dual needs."""
        design, gram, penalty = self._unpenalised_block
        before = w[self._unpenalised]
        after = before.copy()
        newton(gram, penalty, after, gradient[self._unpenalised], 1e3 * (len(gram) + 10) ** 3)
        return design.combine(after - before)

    def _optimality(self, w: Floats, gradient: Floats) -> Optimality:
        noise = ROUNDING * self._target_norm
        return Optimality(self.penalty, w, gradient, self.design.roots, noise, ROUNDING)

    def examine(self, w: Floats) -> SparsePoint:
        design, n = self.design, self.design.length
        difference = design.combine(w) - self.target
        residual = design.residual(difference)
        gradient = design.products(residual[:-2])
        distance = math.sqrt(inner(difference, residual[:-2]))
        terms = self._optimality(w, gradient)
        objective = distance**2 / 2 + terms.lasso + terms.ridge
        if not self._has_gap:
            certificate = self._stationarity(objective / n, terms, distance)
            return SparsePoint(certificate, residual, gradient, terms, None)

        dual_gradient, dual_terms, moved = gradient, terms, 0.0
        if len(self._unpenalised):
            change = self._refit_unpenalised(w, gradient)
            moved = math.sqrt(inner(change, design.weigh(change)))
            dual_gradient = design.products(design.weigh(difference + change))
            dual_terms = self._optimality(w, dual_gradient)
        gap, shrink = self._gap(dual_terms, distance, moved)
        floor = terms.noise * (2 * terms.size + distance + terms.noise)
        ball = DualBall(dual_gradient, shrink, math.sqrt(2 * (gap + floor)))
        certificate = Certificate(objective / n, gap / n, floor / n)
        return SparsePoint(certificate, residual, gradient, terms, ball)

    def _gap(self, terms: Optimality, distance: float, moved: float) -> tuple[float, float]:
        """The duality gap, and the factor on the residual that gave its dual point.

        `distance` is |r|, and `moved` is how far the refit of unpenalised coordinates took r.
        """
        # Count the ridge term as part of the loss, and shrink r until it is feasible.
        shrink = terms.shrink
        gap = (moved + (1 - shrink) * distance) ** 2 / 2 + (1 - shrink) ** 2 * terms.ridge
        gap += abs(terms.lasso + shrink * (terms.alignment + 2 * terms.ridge))
        if self.penalty.l2 == 0:
            return gap, shrink
        # With a ridge term the conjugate is finite, so r itself is a dual point.
        fenchel = terms.lasso + terms.ridge + terms.conjugate + terms.alignment
        return min((gap, shrink), (moved**2 / 2 + abs(fenchel), 1.0))

    def _stationarity(self, objective: float, terms: Optimality, distance: float) -> Certificate:
        """The cosine between the residual and the vectors; or, if smaller, |r| / |y|."""
        if distance == 0:
            return Certificate(objective, math.nan, 0.0, 0.0)
        measure = math.sqrt(terms.movement) / distance
        if self._target_norm > 0 and len(self._unpenalised) == len(self.design):
            measure = min(measure, distance / self._target_norm)
        floor = math.sqrt(len(terms.candidates) + 1) * terms.noise / distance
        return Certificate(objective, math.nan, floor, measure)

    def may_be_active(self, w: Floats, ball: DualBall, stride: int = 1) -> Indices:
        """All but the coordinates that are zero now and are proved zero at the optimum."""
        gradient, shrink, radius = ball
        return unscreened(self.penalty, w, gradient, self.design.roots, shrink, radius, stride)
