"""Least squares with an elastic net penalty, and its duality gap.

With r = y - Aw, every vector theta gives a lower bound D(theta) on the objective P(w), and

    P(w) - D(theta) = |r - theta|**2 / 2 + sum_j (h_j(w_j) + h_j*(c_j) - c_j w_j),

where c = A.T @ theta and h* is the conjugate. Each term is non-negative, so the gap is
summed in this form, free of cancellation. All is scaled by n until it is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.active_set import newton
from ..._kernels.penalties.optimality import Optimality
from ..._kernels.penalties.penalty import Penalty
from ..._types import EPSILON, ROUNDING, Floats
from ..certificate import Certificate
from .sparse_problem import (
    DualBall,
    SparsePoint,
    SparseProblem,
    fenchel_gap,
    penalty_gap,
)


@dataclass(frozen=True)
class PenalisedLeastSquares(SparseProblem):
    """(|y - Aw|**2 / 2 + penalty(w)) / n, for centred y and an `ElasticNet` penalty."""

    target: Floats

    def start(self, guess: Floats | None) -> Floats:
        return self._in_scale(guess, self._target_norm / EPSILON)

    @cached_property
    def _target_norm(self) -> float:
        return math.sqrt(inner(self.target, self.design.weigh(self.target)))

    @cached_property
    def _unpenalised_block(self) -> tuple[Design, Floats, Penalty]:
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
        return Optimality(self.penalty, w, gradient, self.design.norms, noise, ROUNDING)

    def _misfit(self, w: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Aw - y, the same as a sweep maintains it, the gradient, and the norm of the first."""
        difference = self.design.combine(w) - self.target
        residual = self.design.residual(difference)
        gradient = self.design.products(residual[:-2])
        return difference, residual, gradient, math.sqrt(inner(difference, residual[:-2]))

    def examine(self, w: Floats) -> SparsePoint:
        design, n = self.design, self.design.length
        difference, residual, gradient, distance = self._misfit(w)
        terms = self._optimality(w, gradient)
        objective = distance**2 / 2 + terms.lasso + terms.ridge
        if not self._has_gap:
            certificate = self._stationarity(objective / n, terms, distance, self._target_norm)
            return SparsePoint(certificate, residual, gradient, terms, None)

        dual_gradient, dual_terms, moved = gradient, terms, 0.0
        if len(self._unpenalised):
            change = self._refit_unpenalised(w, gradient)
            moved = math.sqrt(inner(change, design.weigh(change)))
            dual_gradient = design.products(design.weigh(difference + change))
            dual_terms = self._optimality(w, dual_gradient)
        gap, shrink = self._gap(dual_terms, distance, moved)
        floor = _floor(terms, distance)
        ball = DualBall(dual_gradient, shrink, math.sqrt(2 * (gap + floor)))
        certificate = Certificate(objective / n, gap / n, floor / n)
        return SparsePoint(certificate, residual, gradient, terms, ball)

    def certify(self, w: Floats, gradient: Floats, distance: float) -> Certificate:
        """The certificate from a known gradient and |r|, if every coordinate is penalised."""
        terms, n = self._optimality(w, gradient), self.design.length
        objective, gap = (
            distance**2 / 2 + terms.lasso + terms.ridge,
            self._gap(terms, distance, 0)[0],
        )
        return Certificate(objective / n, gap / n, _floor(terms, distance) / n)

    def _gap(self, terms: Optimality, distance: float, moved: float) -> tuple[float, float]:
        """The duality gap, and the factor on the residual that gave its dual point.

        `distance` is |r|, and `moved` is how far the refit of unpenalised coordinates took r.
        """
        shrink = terms.shrink
        gap = (moved + (1 - shrink) * distance) ** 2 / 2 + penalty_gap(terms, shrink)
        if terms.ridge == 0 and terms.conjugate == 0:
            return gap, shrink
        return min((gap, shrink), (moved**2 / 2 + fenchel_gap(terms), 1.0))


def _floor(terms: Optimality, distance: float) -> float:
    return terms.noise * (2 * terms.size + distance + terms.noise)
