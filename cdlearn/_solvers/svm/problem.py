"""The linear support vector machine, its dual, and their gap.

With signs y, scores f = Aw + b and shortfalls s = 1 - y f, the objective is

    P(w, b) = |w|**2 / 2 + sum(C_i * max(s_i, 0))        or, squared, max(s_i, 0)**2

The dual has a signed u_i for each row, with a_i = y_i u_i in [0, C_i], or only a_i >= 0
for the squared loss. An intercept adds the constraint sum(u) = 0. For such a u,

    P(w, b) - D(u) = |w - A.T @ u|**2 / 2 + sum(loss_i(s_i) + loss_i*(a_i) - a_i s_i)

where loss* is the conjugate: 0, or a_i**2 / (4 C_i). Each term is non-negative, so the gap
is summed in this form, free of cancellation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.piecewise import line_minimum
from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._kernels.sweeps.primal_dual import ZeroSum
from ..._types import EPSILON, Floats, Indices
from ..certificate import Certificate, Point

# The error of a score, in epsilons of the terms that are summed to form it.
ROUNDING = 8 * EPSILON


@dataclass(frozen=True)
class MarginPoint(Point):
    """A model, and the feasible dual point that certifies it. `gradient` is A @ coef."""

    dual: Floats
    coef: Floats
    intercept: float


@dataclass(frozen=True)
class SupportVectorDual:
    """min |A.T @ u|**2 / 2 + penalty(u), subject to sum(u) = 0 if `has_intercept`.

    `costs` are the C_i. `feature_scales`, the typical size of each feature, sets the floor
    that rounding puts under the gap.
    """

    design: Design
    signs: Floats
    costs: Floats
    is_squared: bool
    has_intercept: bool
    feature_scales: Floats

    @cached_property
    def curvature(self) -> Floats:
        zeros = np.zeros(len(self.costs))
        return np.divide(0.5, self.costs, out=zeros, where=self.is_squared & (self.costs > 0))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        reach = np.where(self.costs > 0, np.inf, 0.0) if self.is_squared else self.costs
        return np.minimum(self.signs * reach, 0), np.maximum(self.signs * reach, 0)

    @cached_property
    def penalty(self) -> BoxedQuadratic:
        return BoxedQuadratic(self.signs, self.curvature, *self.box)

    def start(self, guess: Floats | None) -> Floats:
        u = np.zeros(len(self.design))
        if guess is not None:
            # Shrunk to its best length, a guess from other data is no worse than none.
            u = self._balanced(np.clip(guess, *self.box))
            w = self.design.combine(u)
            gain, bend = inner(self.signs, u), inner(w, w) + inner(self.curvature * u, u)
            if gain < bend:
                u *= gain / bend
        if not self.has_intercept:
            empty = np.flatnonzero(self.design.squared_norms == 0)
            u[empty] = (1 + self.is_squared) * self.costs[empty] * self.signs[empty]
        return u

    def examine(self, u: Floats, coef: Floats | None = None) -> MarginPoint:
        """Certify the model A.T @ u, or `coef` if that is the same but for rounding.

        u may break the constraint on its sum: the point holds a repaired copy.
        """
        design, u = self.design, self._balanced(u)
        combined = design.combine(u) if u.any() else np.zeros(design.length)
        w = combined if coef is None else coef
        square = inner(w, w)
        products = design.products(w) if square or w.any() else np.zeros(len(u))
        intercept = self._best_intercept(products) if self.has_intercept else 0.0
        shortfalls = 1 - self.signs * (products + intercept)
        losses = np.maximum(shortfalls, 0)
        objective = square / 2 + self._total_loss(losses)

        gap = self.row_gap(slice(None), u, shortfalls) + abs(intercept * u.sum())
        if coef is not None:
            gap += inner(coef - combined, coef - combined) / 2
        noise = self.noise(w, intercept)
        floor = noise * np.abs(u).sum() + self._total_loss(np.minimum(losses, noise))
        certificate = Certificate(objective, gap, floor)
        return MarginPoint(certificate, design.residual(combined), products, u, w, intercept)

    def model_at(self, u: Floats) -> tuple[Floats, float]:
        point = self.examine(u)
        return point.coef, point.intercept

    def noise(self, w: Floats, intercept: float) -> float:
        """The rounding error of a typical score."""
        return ROUNDING * (1 + abs(intercept) + inner(np.abs(w), self.feature_scales))

    def _total_loss(self, losses: Floats) -> float:
        return inner(self.costs, losses**2 if self.is_squared else losses)

    def row_gap(self, rows: Indices | slice, u: Floats, shortfalls: Floats) -> float:
        """What these rows add to the gap, given their entries of u and their shortfalls."""
        a, costs, losses = np.abs(u), self.costs[rows], np.maximum(shortfalls, 0)
        beyond = inner(a, losses - shortfalls)
        if not self.is_squared:
            return beyond + inner(costs - a, losses)
        excess = 2 * costs * losses - a
        return beyond + inner(self.curvature[rows] * excess, excess) / 2

    def _balanced(self, u: Floats) -> Floats:
        """A point of the box, near u, that also meets the constraint."""
        excess = u.sum() if self.has_intercept else 0.0
        if excess == 0:
            return u
        # Rows strictly inside the box have no slope at the optimum, so moving them costs least.
        lower, upper = self.box
        room = np.minimum(u - lower, upper - u)
        if room.sum() < abs(excess):
            room = np.maximum(math.copysign(1, excess) * u, 0)
        return np.clip(u - room * (excess / room.sum()), lower, upper)

    def _best_intercept(self, products: Floats) -> float:
        """The b that minimises the loss; the middle one if an interval does."""
        kinks = self.signs - products
        if self.is_squared:
            stiffness = 2 * self.costs
            free = stiffness * kinks
            pull = np.clip(free, *self.box).sum()
            rate = np.full(len(free), math.copysign(1, pull))
            length = line_minimum(free, stiffness, *self.box, rate, -abs(pull), 0, math.inf)
            return rate[0] * length if pull else 0.0

        # The slope starts at minus the cost of the positive class, and each kink adds its own.
        if self._costs_are_equal:
            k = np.count_nonzero(self.signs > 0)
            kinks.partition(k)
            return float(kinks[:k].max() + kinks[k]) / 2
        counted = np.flatnonzero(self.costs)
        order = counted[np.argsort(kinks[counted])]
        level = self.costs[self.signs > 0].sum()
        ends = np.searchsorted(
            np.cumsum(self.costs[order]), level * (1 + np.array([-1e-13, 1e-13]))
        )
        return float(kinks[order[np.minimum(ends, len(order) - 1)]].mean())

    @cached_property
    def _costs_are_equal(self) -> bool:
        return bool(self.costs.min() == self.costs.max())


class ConstrainedDual:
    """The dual as the primal-dual method sees it, with sum(u) = 0 as the coupling."""

    def __init__(self, problem: SupportVectorDual, start: Floats) -> None:
        self._problem, self._start = problem, start
        self.design, self.penalty, self.model_at = problem.design, problem.penalty, problem.model_at

    def coupling(self) -> ZeroSum:
        """The dual step is a fraction of the rows' curvature, or more if C is small."""
        problem, counted = self._problem, self._problem.costs > 0
        step = max(
            0.2 * problem.design.squared_norms[counted].mean(), 0.1 / problem.costs[counted].mean()
        )
        # With no step the multiplier stays at zero, and that is the model with no intercept.
        coupling = ZeroSum(len(counted), step if problem.has_intercept else 0.0)
        if self._start.any():
            coupling.reset(self._start, [problem.examine(self._start).intercept])
        return coupling

    def examine(self, u: Floats, dual: Floats) -> MarginPoint:
        residual = self.design.residual(self.design.combine(u))
        return replace(self._problem.examine(u), residual=residual)
