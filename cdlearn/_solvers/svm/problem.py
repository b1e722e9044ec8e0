"""A linear support vector machine, its dual, and their gap.

Row i has a residual r_i = t_i - A_i @ w - b and a side. Its error e_i is r_i if that lies on
its side of zero, and otherwise 0. In a classifier, target and side are both the label.
In regression a row has both sides, or stands twice, once for each edge of the tube.

    P(w, b) = |w|**2 / 2 + sum(C_i * |e_i|)        or, squared, e_i**2

The dual has a u_i on each row's side of zero, with |u_i| <= C_i unless the loss is squared.
An intercept adds the constraint sum(u) = 0. For such a u,

    P(w, b) - D(u) = |w - A.T @ u|**2 / 2 + sum(loss_i(r_i) + loss_i*(u_i) - u_i r_i)

where loss* is the conjugate: 0, or u_i**2 / (4 C_i). Each term is non-negative, so the gap
is summed in this form, free of cancellation.

LIBLINEAR's intercept is instead the work of one more feature, a constant whose square is q. That
adds b**2 / (2 q) to P, and (b - q * sum(u))**2 / (2 q) to the gap, and leaves the sum free.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._data.design import Design
from ..._data.kernel_design import KernelDesign
from ..._kernels.data.scans import Term, across, inner
from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._kernels.sweeps.margins import check_rows
from ..._kernels.sweeps.primal_dual import ZeroSum
from ..._types import CANCELLATION, NEGLIGIBLE, ROUNDING, Floats, Indices
from ..certificate import Certificate, Point
from ..outliers import typical_size


@dataclass(frozen=True)
class MarginPoint(Point):
    """A model, and the feasible dual point that certifies it. `gradient` is A @ coef."""

    dual: Floats
    coef: Floats
    intercept: float

    def model(self) -> tuple[Floats, float]:
        return self.coef, self.intercept


@dataclass(frozen=True)
class MarginDual:
    """min |A.T @ u|**2 / 2 + penalty(u), subject to sum(u) = 0 if `has_intercept`.

    `costs` are the C_i, and `sides` are +1, -1, or 0 for both. This class has all that does not
    depend on whether A is known by its entries or through a kernel. `constant_square` is q, which
    only a linear model without `has_intercept` may have.
    """

    design: Design | KernelDesign
    targets: Floats
    sides: Floats
    costs: Floats
    is_squared: bool
    has_intercept: bool
    constant_square: float = 0.0

    @property
    def intercept_ridge(self) -> float:
        """The curvature of the penalty on b."""
        return 1 / self.constant_square if self.constant_square else 0.0

    @property
    def fits_intercept(self) -> bool:
        """Whether the model has a b, free or penalised."""
        return self.has_intercept or self.constant_square > 0

    @cached_property
    def curvature(self) -> Floats:
        zeros = np.zeros(len(self.costs))
        return np.divide(0.5, self.costs, out=zeros, where=self.is_squared & (self.costs > 0))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        limit = np.where(self.costs > 0, np.inf, 0.0) if self.is_squared else self.costs
        return np.where(self.sides > 0, 0.0, -limit), np.where(self.sides < 0, 0.0, limit)

    @cached_property
    def penalty(self) -> BoxedQuadratic:
        return BoxedQuadratic(self.targets, self.curvature, *self.box)

    @cached_property
    def _empty_model(self) -> tuple[float, Floats, Floats]:
        return self._fit_intercept(self.targets)

    @cached_property
    def baseline(self) -> float:
        # Rounded down, so that an outlier's rounding error cannot pass for a gain.
        if self.targets is self.sides:
            intercept, loss = self._empty_classifier()
        else:
            intercept, loss = self._empty_model[0], self._total_loss(self._empty_model[2])
        return (1 - ROUNDING) * (loss + self.intercept_ridge * intercept**2 / 2)

    def _empty_classifier(self) -> tuple[float, float]:
        """The best b at w = 0 and its loss, which depend only on each side's total cost."""
        positive = inner(self.costs, np.maximum(self.sides, 0))
        negative = -inner(self.costs, np.minimum(self.sides, 0))
        b, surplus, power = 0.0, positive - negative, 1 + self.is_squared
        if self.fits_intercept and surplus:
            curvature = self.is_squared * (positive + negative) + self.intercept_ridge / power
            b = surplus / max(curvature, abs(surplus))
        return b, positive * (1 - b) ** power + negative * (1 + b) ** power

    @cached_property
    def unit(self) -> float:
        """The size of a typical target: 1 in a classifier."""
        if self.targets is self.sides:
            return 1.0
        return typical_size(self.targets[self.costs > 0]) or 1.0

    @cached_property
    def stiffness(self) -> float:
        """About a row's u over its cost and its residual, which sets the scale of dual steps."""
        return 1.0 if self.is_squared else 1 / self.unit

    @cached_property
    def hardness(self) -> float:
        """The mean of C |x|**2, in typical targets. The sweeps that a fit needs grow with it."""
        total = inner(self.costs, self.design.squared_norms)
        return self.stiffness * total / np.count_nonzero(self.costs)

    def _errors(self, residuals: Floats) -> Floats:
        return residuals * (self.sides * residuals >= 0)

    def _slopes(self, errors: Floats) -> Floats:
        return self.costs * (2 * errors if self.is_squared else np.sign(errors))

    def _total_loss(self, errors: Floats) -> float:
        return inner(self.costs, errors**2 if self.is_squared else np.abs(errors))

    def balanced(self, u: Floats) -> Floats:
        """A point of the box, near u, that also meets the constraint."""
        excess = u.sum() if self.has_intercept else 0.0
        if excess == 0:
            return u
        # Rows strictly inside the box have no slope at the optimum, so moving them costs least.
        lower, upper = self.box
        room = np.minimum(np.abs(u), np.minimum(u - lower, upper - u))
        if room.sum() < abs(excess):
            room = np.maximum(math.copysign(1, excess) * u, 0)
        return np.clip(u - room * (excess / room.sum()), lower, upper)

    def _fit_intercept(self, kinks: Floats) -> tuple[float, Floats, Floats]:
        """Given the residuals at b = 0: the best b, and the residuals and errors there."""
        intercept = self._best_intercept(kinks) if self.fits_intercept else 0.0
        residuals = kinks - intercept
        return intercept, residuals, self._errors(residuals)

    def _best_squared_intercept(self, kinks: Floats) -> float:
        """Newton's method inside a bracket, which is exact once it lands on the right piece."""
        intercept, low, high, ridge = 0.0, -math.inf, math.inf, self.intercept_ridge / 2
        while True:
            errors = self._errors(kinks - intercept)
            descent = inner(self.costs, errors) - ridge * intercept
            if not abs(descent) > ROUNDING * inner(self.costs, np.abs(errors)):
                return intercept
            low, high = (intercept, high) if descent > 0 else (low, intercept)
            curvature = inner(self.costs, (errors != 0).astype(float)) + ridge
            following = intercept + descent / curvature
            if following != intercept and not low < following < high:
                following = (low + high) / 2
            if not low < following < high:
                return intercept
            intercept = following

    def _best_intercept(self, kinks: Floats) -> float:
        """The b that minimises the loss; the middle one if an interval does."""
        if self.is_squared:
            return self._best_squared_intercept(kinks)
        lower, upper = self.box
        # The slope starts at -sum(upper), and each kink adds the width of its row's box.
        if self.constant_square:
            return self._best_penalised_intercept(kinks)
        if self._are_widths_equal:
            k = np.count_nonzero(upper)
            ordered = np.partition(kinks, k)
            return float(ordered[:k].max() + ordered[k]) / 2
        counted = np.flatnonzero(self.costs)
        order = counted[np.argsort(kinks[counted])]
        levels = upper.sum() * (1 + np.array([-1e-13, 1e-13]))
        ends = np.searchsorted(np.cumsum((upper - lower)[order]), levels)
        return float(kinks[order[np.minimum(ends, len(order) - 1)]].mean())

    def _best_penalised_intercept(self, kinks: Floats) -> float:
        lower, upper = self.box
        widths, square = upper - lower, self.constant_square
        if widths.min() == widths.max():
            kinks = np.sort(kinks)
        else:
            kinks, widths = kinks[order := np.argsort(kinks)], widths[order]
        # For the piece after each kink, the b at which the penalty would cancel its slope.
        roots = square * (upper.sum() - np.cumsum(widths))
        return float(min(np.maximum(roots, kinks).min(), square * upper.sum()))

    @cached_property
    def _are_widths_equal(self) -> bool:
        return bool(self.costs.min() == self.costs.max() and self.sides.all())


@dataclass(frozen=True)
class SupportVectorDual(MarginDual):
    """The dual of a linear model."""

    design: Design

    def start(self, guess: Floats | None) -> Floats:
        u = np.zeros(len(self.design))
        if guess is not None:
            # Shrunk to its best length, a guess from other data is no worse than none.
            u = self.balanced(np.clip(guess, *self.box))
            w = self.design.combine(u)
            gain, curvature = inner(self.targets, u), inner(w, w) + inner(self.curvature * u, u)
            curvature += self.constant_square * u.sum() ** 2
            if gain < curvature:
                u *= max(gain, 0) / (curvature or 1)
        if not self.fits_intercept:
            # No sweep can move an empty row.
            u = np.where(self.design.squared_norms == 0, self._slopes(self._empty_model[2]), u)
        return u

    def dual_objective(self, u: Floats, w: Floats) -> float:
        """D(u), given w = A.T @ u."""
        square = inner(w, w) + inner(self.curvature * u, u) + self.constant_square * u.sum() ** 2
        return inner(self.targets, u) - square / 2

    def dual_at(self, coef: Floats) -> Floats:
        """The slopes of the rows' losses at this model, which at the optimum are the duals."""
        return self._slopes(self._fit_intercept(self.targets - self.design.products(coef))[2])

    def examine(self, u: Floats, coef: Floats | None = None) -> MarginPoint:
        """Certify the model A.T @ u, or `coef` if that is the same but for rounding.

        u may break the constraint on its sum: the point holds a repaired copy.
        """
        design, u = self.design, self.balanced(u)
        combined = design.combine(u) if u.any() else np.zeros(design.length)
        w = combined if coef is None else coef
        if w.any():
            products = design.products(w)
            intercept, residuals, errors = self._fit_intercept(self.targets - products)
        else:
            products, (intercept, residuals, errors) = np.zeros(len(u)), self._empty_model
        objective = (inner(w, w) + self.intercept_ridge * intercept**2) / 2
        objective += self._total_loss(errors)

        rows = np.arange(len(u), dtype=np.intp)
        gap = check_rows(self, rows, u, residuals)[0] + self._intercept_gap(intercept, u.sum())
        noise, coef_noise = self.rounding_errors(u, w, intercept)
        if coef is not None:
            mismatch = np.maximum(np.abs(coef - combined) - coef_noise, 0)
            gap += inner(mismatch, mismatch) / 2
        rounded_loss = self._total_loss(np.minimum(np.abs(errors), noise))
        is_visible = coef is None and rounded_loss > NEGLIGIBLE * objective
        if is_visible and np.array_equal(self.targets, self.sides):
            # Under a huge C, rounding must leave the rows on the safe side of the margin.
            stretch = 1 + 2 * (noise + min(np.abs(errors).max(), 1000 * noise))
            safe = self.examine(np.clip(stretch * u, *self.box), stretch * w)
            if safe.certificate.gap < gap:
                return safe
        floor = noise * np.abs(u).sum() + rounded_loss
        certificate = Certificate(objective, gap, floor, baseline=self.baseline)
        return MarginPoint(certificate, design.residual(w), products, u, w, intercept)

    def _intercept_gap(self, intercept: float, total: float) -> float:
        if not self.constant_square:
            return abs(intercept * total)
        return self.intercept_ridge * (intercept - self.constant_square * total) ** 2 / 2

    def rounding_errors(self, u: Floats, w: Floats, intercept: float) -> tuple[float, Floats]:
        """Those of a typical support vector's residual, and of each entry of A.T @ u.

        In a column of timestamps the second dwarfs the coefficient. But a change in the last
        digits of the column would cancel it, so it is no part of the gap.
        """
        design, weights, length = self.design, np.abs(u), math.sqrt(inner(w, w))
        total = weights.sum() or 1.0
        error = ROUNDING * inner(weights, design.norms) / total
        noise, errors = error * length, np.full(len(w), error)
        # These bounds from the rows' norms are loose. Measure each column if they show terms that
        # cancel, or an error in w whose square is more than the rounding of |w|**2.
        may_cancel = noise > CANCELLATION * ROUNDING * self.unit
        if may_cancel or total * error > math.sqrt(ROUNDING) * length:
            squares = across(design.vectors, weights / total, design.n_threads, Term.MOMENTS)[:, 1]
            centre = 0 if design.centring is None else np.abs(design.centring.direction)
            errors = ROUNDING * (np.sqrt(squares) + centre)
            noise = inner(np.abs(w), errors)
        return noise + ROUNDING * (self.unit + abs(intercept)), total * errors


def rows_at(design: Design, samples: Indices) -> Design:
    """These rows, which may repeat, as a design of their own. Their values are not copied."""
    source = design.source.over(design.vectors.take(samples), None)
    return replace(design.take(samples), source=source, ids=None)


class ConstrainedDual:
    """The dual as the primal-dual method sees it, with sum(u) = 0 as the coupling."""

    def __init__(self, problem: SupportVectorDual, start: Floats) -> None:
        self._problem, self._start = problem, start
        self.design, self.penalty = problem.design, problem.penalty

    def model_at(self, u: Floats) -> tuple[Floats, float]:
        return self._problem.examine(u).model()

    def coupling(self) -> ZeroSum:
        """The dual step is a fraction of the rows' curvature, or more if C is small."""
        problem, counted = self._problem, self._problem.costs > 0
        softness = 0.1 / (problem.stiffness * problem.costs[counted].mean())
        step = max(0.2 * problem.design.squared_norms[counted].mean(), softness)
        # With no step the multiplier stays at zero, and that is the model with no intercept.
        coupling = ZeroSum(len(counted), step if problem.has_intercept else 0.0)
        if self._start.any():
            coupling.reset(self._start, [problem.examine(self._start).intercept])
        return coupling

    def examine(self, u: Floats, dual: Floats) -> MarginPoint:
        residual = self.design.residual(self.design.combine(u))
        return replace(self._problem.examine(u), residual=residual)
