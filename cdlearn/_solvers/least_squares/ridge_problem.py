"""Ridge regression's duality gap. For any w and u, with r = y - Aw, it is

    sum(v * (r - alpha * u / v)**2) + alpha * |w - A.T u|**2.

A row method keeps w = A.T u, which cancels the second term. A column method takes
u = v * r / alpha, which cancels the first.
"""

from __future__ import annotations

import math

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.data.scans import inner
from ..._types import EPSILON, ROUNDING, Floats
from ..certificate import Certificate
from .problem import Model, Regression

# A gradient lost in rounding can hide a real error, so it excuses no more than this `tol` would.
MOST_EXCUSED = 1e-8


class RidgeRegression(Regression):
    """The problem for alpha > 0.

    If it `needs_dual`, A.T @ dual must give the coefficients too, which takes more digits.
    """

    def __init__(
        self, data: Dataset, target: Floats, alpha: float, needs_dual: bool = True
    ) -> None:
        super().__init__(data, target, alpha)
        self.needs_dual = needs_dual

    def at_dual(self, dual: Floats, coef: Floats | None = None) -> Model:
        is_summed = coef is None
        if coef is None:
            coef = self.design.combine(dual) if dual.any() else np.zeros(self.design.length)
        errors = self._errors(coef, by_rows=True)
        return self.dual_model(dual, coef, errors, is_summed)

    def dual_model(self, dual: Floats, coef: Floats, errors: Floats, is_summed: bool) -> Model:
        """The same from its errors. `is_summed` says that A.T @ dual was formed in one sum."""
        gap = self.squares(self.dual_residual(dual, errors))
        # Far from the floor, a bound on it spares the pass that measures the columns.
        size = math.sqrt(inner(coef, coef)) * math.sqrt(self.weigh(self.design.squared_norms).sum())
        noise = ROUNDING * (self.target_norm + size)
        if math.sqrt(gap) < 1e6 * noise:
            noise = self.noise(coef)
            if is_summed:
                # Terms cancel in A.T @ dual. Past some point that is a failure, and not the floor.
                terms = math.sqrt(inner(dual * self.design.squared_norms, dual))
                noise += min(EPSILON * terms * float(self.data.columns.norms.max()), 1e6 * noise)
        return Model(coef, dual, errors, None, self._certify(coef, errors, gap, noise**2))

    def primal_model(self, coef: Floats, errors: Floats, correlation: Floats) -> Model:
        noise, root = self.noise(coef), math.sqrt(self.alpha)
        slopes = np.abs(correlation) / root
        rounding = noise * np.sqrt(self.data.columns.squared_norms + self.alpha) / root
        # A slope within rounding of zero counts as zero, or a tiny alpha would magnify it. With
        # no factor that holds for one column only, since two may hide a direction between them.
        trusted = slice(None) if self.is_resolved else np.argmax(rounding)
        slopes[trusted] = np.maximum(slopes[trusted] - rounding[trusted], 0)
        rounding[trusted] = 0
        excused = inner(rounding, rounding)
        certificate = self._certify(coef, errors, inner(slopes, slopes), noise**2, excused)
        return Model(coef, None, errors, correlation, certificate)

    def dual_of(self, model: Model) -> Floats:
        return self.weigh(model.errors) / self.alpha if model.dual is None else model.dual

    def allowed_residual(self, tol: float, dual: Floats) -> float:
        # At the optimum the objective is alpha * y @ u.
        objective = self.alpha * abs(inner(self.target, dual))
        return tol * min(objective, abs(self.target_norm**2 - objective))

    def _certify(
        self, coef: Floats, errors: Floats, gap: float, floor: float, excused: float = 0.0
    ) -> Certificate:
        objective = self.squares(errors) + self.alpha * inner(coef, coef)
        baseline = self.target_norm**2
        floor += min(excused, MOST_EXCUSED * min(objective, abs(baseline - objective)))
        # The lower bound is the difference of two sums, which may both be huge.
        floor += 1e-12 * min(gap, objective)
        # Zero is a lower bound too.
        values = objective, min(gap, objective), floor, math.nan, baseline
        return Certificate(*(self._unit * value for value in values))
