"""A support vector machine in a kernel's feature space, and its gap.

It is the problem of `svm/problem.py`, with A @ A.T = K. The model w = A.T @ u is never formed:
its scores are K @ u, and |w|**2 is u @ K @ u.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._caching import cached_property
from ..._data.kernel import NotSemidefiniteError
from ..._data.kernel_design import KernelDesign
from ..._kernels.data.scans import inner
from ..._kernels.sweeps.margins import check_rows
from ..._types import EPSILON, NEGLIGIBLE, ROUNDING, SINGLE_ROUNDING, Floats, Indices
from ..certificate import Certificate
from ..svm.problem import MarginDual, MarginPoint


@dataclass(frozen=True)
class KernelDual(MarginDual):
    """The dual has a coordinate for each row of the design or, for a tube, all of them twice.

    In its points, `coef` has the dual coefficient of each row, and `gradient` is K @ u.
    """

    design: KernelDesign
    is_convex: ClassVar[bool] = True

    @cached_property
    def samples(self) -> Indices:
        """The row that each coordinate stands for."""
        return np.arange(len(self.targets), dtype=np.intp) % len(self.design)

    @cached_property
    def scales(self) -> Floats:
        """Each coordinate's norm over the largest. An entry's error is in proportion to both."""
        squares = np.abs(self.design.squared_norms)
        return np.sqrt(squares / (squares.max() or 1))[self.samples]

    @cached_property
    def entry_error(self) -> float:
        return self.design.entry_error()

    def by_row(self, u: Floats) -> Floats:
        """The sum of each row's coordinates."""
        return u.reshape(-1, len(self.design)).sum(axis=0)

    def products(self, u: Floats, rough: bool = False) -> Floats:
        """K @ u, with an entry for each coordinate."""
        if not u.any():
            return np.zeros(len(u))
        return np.resize(self.design.gram_products(self.by_row(u), rough), len(u))

    def start(self, guess: Floats | None) -> Floats:
        if guess is None:
            return np.zeros(len(self.targets))
        # Shrunk to its best length, a guess from other data is no worse than none. One that is
        # nearly right stays as it is, with its coordinates on their bounds.
        u = self.balanced(np.clip(guess, *self.box))
        gain = inner(self.targets, u)
        curvature = inner(u, self.products(u, rough=True) + self.curvature * u)
        return u if gain > 0.75 * curvature > 0 else u * np.clip(gain / (curvature or 1), 0, 1)

    def examine(self, u: Floats) -> MarginPoint:
        """Certify u. It may break the constraint on its sum: the point holds a repaired copy."""
        u = self.balanced(u)
        products = self.products(u)
        self.check_curvature(u, products)
        return self.certify(u, products)

    def check_curvature(self, u: Floats, products: Floats, at: Indices | None = None) -> None:
        """Refuse a K for which u @ K @ u is negative, where u has all coordinates or those `at`.

        The user's K may have come through float32.
        """
        if (square := inner(u, products)) >= 0:
            return
        error = self.entry_error + SINGLE_ROUNDING * self.design.squared_norms.max()
        size = inner(np.abs(u), self.scales if at is None else self.scales[at])
        if not math.sqrt(-square) <= math.sqrt(error) * size:
            raise NotSemidefiniteError

    def certify(self, u: Floats, products: Floats) -> MarginPoint:
        """The point of a feasible u, given K @ u."""
        point, errors, noise = self._point(u, products)
        if (claim := point.certificate).gap + claim.floor <= NEGLIGIBLE**2 * claim.objective:
            return point
        is_classifier = self.targets is self.sides or np.array_equal(self.targets, self.sides)
        if is_classifier and (worst := (np.abs(errors) + 2 * noise)[self.costs > 0].max()) < 0.1:
            # Under a large C the least error is costly. A slightly longer w has none.
            stretch = 1 / (1 - worst)
            if (stretch * np.abs(u) <= self.box[1] - self.box[0]).all():
                safe = self._point(stretch * u, stretch * products)[0]
                return min(point, safe, key=lambda p: p.certificate.gap + p.certificate.floor)
        return point

    def _point(self, u: Floats, products: Floats) -> tuple[MarginPoint, Floats, Floats]:
        """The point, its rows' errors, and how far rounding may have moved their residuals."""
        intercept, residuals, errors = self._fit_intercept(self.targets - products)
        objective = max(inner(u, products), 0) / 2 + self._total_loss(errors)
        every = np.arange(len(u), dtype=np.intp)
        gap = check_rows(self, every, u, residuals)[0] + abs(intercept * u.sum())

        # The errors of a row's entries add up at random, but for those that equal rows share.
        sizes = np.abs(u) * self.scales
        shared = EPSILON / 2 * self.design.squared_norms.max() * sizes.sum()
        noise = self.scales * max(self.entry_error * math.sqrt(inner(sizes, sizes)), shared)
        noise += ROUNDING * (self.unit + abs(intercept))
        rounded_errors = np.clip(self.sides * residuals + noise, 0, noise)
        floor = inner(noise, np.abs(u)) + self._total_loss(rounded_errors)
        certificate = Certificate(objective, gap, floor, baseline=self.baseline)
        point = MarginPoint(certificate, residuals, products, u, self.by_row(u), intercept)
        return point, errors, noise


class IndefiniteDual(KernelDual):
    """The same dual for a K that need not be semi-definite, and so with no primal and no gap.

    Descent by pairs still ends where the optimality conditions hold: see Lin and Lin, "A Study on
    Sigmoid Kernels for SVM and the Training of non-PSD Kernels by SMO-type Methods". There may be
    many such points. It needs an intercept, and a loss that is not squared.
    """

    is_convex = False

    def check_curvature(self, u: Floats, products: Floats, at: Indices | None = None) -> None:
        pass

    def balanced(self, u: Floats) -> Floats:
        """Steps keep the sum. To mend its rounding might move a coordinate off its bound."""
        return u

    def certify(self, u: Floats, products: Floats) -> MarginPoint:
        """The objective is the dual's. The error is its worst violation, in typical targets."""
        intercept, residuals, _ = self._fit_intercept(self.targets - products)
        lower, upper = self.box
        rise = residuals.max(where=u < upper, initial=0.0)
        fall = residuals.min(where=u > lower, initial=0.0)
        noise = self.entry_error * np.abs(u).sum() + ROUNDING * (self.unit + abs(intercept))
        objective = inner(u, products / 2 - self.targets)
        certificate = Certificate(objective, math.nan, noise / self.unit, (rise - fall) / self.unit)
        return MarginPoint(certificate, residuals, products, u, self.by_row(u), intercept)
