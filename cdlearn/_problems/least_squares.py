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

import numpy as np

from .._kernels.newton import newton
from .._kernels.penalties import ElasticNet
from .._kernels.scans import inner
from .._types import EPSILON, Floats, Indices
from .design import Design
from .problem import Certificate, Point

# The error of a residual, in epsilons of the terms that are summed to form it.
ROUNDING = 4 * EPSILON
# A coordinate at zero is worth a look once its correlation reaches this part of its threshold.
NEARLY_ACTIVE = 0.5


@dataclass(frozen=True)
class SparsePoint(Point):
    """A point, with what working sets and screening need.

    `candidates` are the coordinates that are non-zero or nearly so, and `urgency` ranks
    them. `movement` is what a sweep from here would report, were no coordinate to affect
    another. The optimal dual point lies within `radius` of one whose correlations with the
    A_j are at most `shrink * pull`.
    """

    candidates: Indices
    urgency: Floats
    movement: float
    pull: Floats
    shrink: float
    radius: float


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
    def _thresholds(self) -> Floats:
        return self.penalty.l1 * self.penalty.weights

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

    def _refit_unpenalised(self, w: Floats, difference: Floats) -> Floats:
        """Aw - y once the unpenalised coordinates are optimal: a dual point needs that."""
        design, gram, penalty = self._unpenalised_block
        before = w[self._unpenalised]
        after = before.copy()
        gradient = design.products(design.weigh(difference))
        newton(gram, penalty, after, gradient, 1e3 * (len(gram) + 10) ** 3)
        return difference + design.combine(after - before)

    def _pull(self, gradient: Floats) -> Floats:
        """How hard the loss pulls each coordinate away from zero."""
        return -gradient if self.penalty.positive else np.abs(gradient)

    def examine(self, w: Floats) -> SparsePoint:
        design, n = self.design, self.design.length
        difference = design.combine(w) - self.target
        residual = design.residual(difference)
        gradient = design.products(residual[:-2])
        squares = inner(difference, residual[:-2])
        pull = self._pull(gradient)
        near = self._near(w, pull)
        terms = _Terms(self, near, w, gradient)
        violation = terms.violation()
        noise = ROUNDING * (self._target_norm + inner(np.abs(terms.w), terms.roots))

        shrink, radius = 1.0, math.inf
        objective = squares / 2 + terms.value
        if not self._has_gap:
            certificate = self._stationarity(objective / n, violation, math.sqrt(squares), noise)
        else:
            dual_terms, moved = terms, 0.0
            if len(self._unpenalised):
                refitted = self._refit_unpenalised(w, difference)
                dual_gradient = design.products(design.weigh(refitted))
                pull = self._pull(dual_gradient)
                dual_terms = _Terms(self, self._near(w, pull), w, dual_gradient)
                moved = inner(difference - refitted, design.weigh(difference - refitted))
            gap, shrink = dual_terms.gap(squares, moved, noise)
            floor = noise * (2 * inner(np.abs(terms.w), terms.roots) + math.sqrt(squares) + noise)
            certificate = Certificate(objective / n, gap / n, floor / n)
            radius = math.sqrt(2 * (gap + floor))
        return SparsePoint(
            certificate,
            residual,
            gradient,
            candidates=near,
            urgency=terms.urgency(),
            movement=inner(violation, violation),
            pull=pull,
            shrink=shrink,
            radius=radius,
        )

    def _near(self, w: Floats, pull: Floats) -> Indices:
        return np.flatnonzero((pull > NEARLY_ACTIVE * self._thresholds) | (w != 0))

    def _stationarity(
        self, objective: float, violation: Floats, distance: float, noise: float
    ) -> Certificate:
        """The cosine between the residual and the vectors; or, if smaller, |r| / |y|."""
        if distance == 0:
            return Certificate(objective, math.nan, 0.0, 0.0)
        measure = math.sqrt(inner(violation, violation)) / distance
        if self._target_norm > 0 and len(self._unpenalised) == len(self.design):
            measure = min(measure, distance / self._target_norm)
        floor = math.sqrt(len(violation) + 1) * noise / distance
        return Certificate(objective, math.nan, floor, measure)

    def may_be_active(self, w: Floats, point: SparsePoint) -> Indices:
        """All but the coordinates that are proved zero at the optimum: Gap Safe screening.

        Ndiaye, Fercoq, Gramfort and Salmon, "Gap Safe Screening Rules for Sparsity
        Enforcing Penalties".
        """
        roots = self.design.roots
        if self.penalty.l2:
            roots = np.sqrt(self.design.norms + self.penalty.l2 * self.penalty.weights)
        reach = point.shrink * np.maximum(point.pull, 0) + point.radius * roots
        return np.flatnonzero((reach >= self._thresholds) | (w != 0))


class _Terms:
    """The coordinates that add to a certificate; for all others, w_j and h_j* are zero."""

    def __init__(
        self, problem: PenalisedLeastSquares, chosen: Indices, w: Floats, gradient: Floats
    ) -> None:
        penalty = problem.penalty
        weights = penalty.weights[chosen]
        self._pull, self._has_ridge = problem._pull, penalty.l2 > 0
        self.w, self.roots = w[chosen], problem.design.roots[chosen]
        self._l1, self._l2 = penalty.l1 * weights, penalty.l2 * weights
        self._gradient = gradient[chosen]
        # The ridge term counts as part of the loss: least squares on [A; sqrt(l2) I].
        self._slope = self._gradient + self._l2 * self.w
        self._excess = self._pull(self._slope) - self._l1
        self._ridge = inner(self._l2 * self.w, self.w) / 2
        self._lasso = inner(self._l1, np.abs(self.w))
        self.value = self._lasso + self._ridge
        self._units = np.where(self.roots > 0, self.roots, np.inf)

    def violation(self) -> Floats:
        """The distance from optimality of each coordinate, in the units of y."""
        on_support = self._slope + np.sign(self.w) * self._l1
        return np.where(self.w != 0, on_support, np.maximum(self._excess, 0)) / self._units

    def urgency(self) -> Floats:
        return np.where(self.w != 0, np.inf, self._excess / self._units)

    def gap(self, squares: float, moved: float, noise: float) -> tuple[float, float]:
        """The duality gap, and the factor on the residual that gave its dual point.

        `moved` is the squared distance from the residual to that with the unpenalised
        coordinates refitted. An excess within rounding of zero counts as zero.
        """
        excess = self._excess - noise * self.roots
        infeasible = np.flatnonzero((excess > 0) & ((self._l1 > 0) | (self._l2 > 0)))
        l1 = self._l1[infeasible]
        shrink = float(np.min(l1 / (l1 + excess[infeasible]), initial=1.0))
        # By the triangle inequality, as the refit does not lengthen the residual.
        distance = (math.sqrt(moved) + (1 - shrink) * math.sqrt(squares)) ** 2
        gap = distance / 2 + (1 - shrink) ** 2 * self._ridge
        gap += abs(self._lasso + shrink * inner(self._slope, self.w))
        if not self._has_ridge:
            return gap, shrink

        # With a ridge term the conjugate is finite, so the residual itself is a dual point.
        beyond = np.maximum(self._pull(self._gradient) - self._l1, 0)
        with np.errstate(over="ignore"):
            ratio = np.divide(beyond, self._l2, out=np.zeros_like(beyond), where=self._l2 > 0)
        conjugate = inner(ratio, beyond) / 2
        unscaled = moved / 2 + abs(self.value + conjugate + inner(self._gradient, self.w))
        return (unscaled, 1.0) if unscaled < gap else (gap, shrink)
