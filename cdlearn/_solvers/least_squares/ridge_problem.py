"""Ridge regression's duality gap. For any w and u, with r = y - Aw, it is

    sum(v * (r - alpha * u / v)**2) + alpha * |w - A.T u|**2.

A row method keeps w = A.T u, which cancels the second term. A column method takes
u = v * r / alpha, which cancels the first.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.data.scans import inner
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from .problem import Model, Regression

# Slopes lost in rounding can hide a real error, so they excuse at most this share of the objective.
MOST_EXCUSED = 1e-8


class RidgeRegression(Regression):
    """The problem for alpha > 0.

    A solver sets `is_resolved` if it has a factor that is accurate in every direction.
    """

    is_resolved = False

    def at_dual(self, dual: Floats, coef: Floats | None = None) -> Model:
        is_summed = coef is None
        if coef is None:
            coef = self.design.combine(dual) if dual.any() else np.zeros(self.design.length)
        errors = self._errors(coef, by_rows=True)
        gap = self.squares(self.dual_pull(dual, errors))
        # Far from the floor, a bound on it spares the pass that measures the columns.
        size = math.sqrt(inner(coef, coef)) * math.sqrt(self.weigh(self.design.squared_norms).sum())
        noise = ROUNDING * (self.target_norm + size)
        if math.sqrt(gap) < 1e6 * noise:
            noise = self.noise(coef)
            if is_summed:
                # Past some point a sum that cancels is a failure, and no longer the floor.
                noise += min(self._noise_from_dual(dual), 1e6 * noise)
        return Model(coef, dual, errors, None, self._certify(coef, errors, gap, noise**2))

    def at_coef(self, coef: Floats) -> Model:
        errors = self._errors(coef, by_rows=False)
        pull, noise = self._pull(coef, errors), self.noise(coef)
        slopes = np.abs(pull) / math.sqrt(self.alpha)
        blur = noise * np.sqrt(self.data.columns.squared_norms + self.alpha) / math.sqrt(self.alpha)
        if self.is_resolved:
            # A slope within rounding of zero counts as zero, or a tiny alpha would magnify it.
            slopes, excused = np.maximum(slopes - blur, 0), 0.0
        else:
            excused = min(inner(blur, blur), MOST_EXCUSED * self.squares(errors))
        certificate = self._certify(coef, errors, inner(slopes, slopes), noise**2 + excused)
        return Model(coef, self.weigh(errors) / self.alpha, errors, pull, certificate)

    def allowed_slopes(self, tol: float, dual: Floats) -> float:
        # At the optimum the objective is alpha * y @ u.
        return tol * self.alpha * abs(inner(self.target, dual))

    def _certify(self, coef: Floats, errors: Floats, gap: float, floor: float) -> Certificate:
        objective = self.squares(errors) + self.alpha * inner(coef, coef)
        # Zero is a lower bound too.
        gap = min(gap, objective)
        return Certificate(self._unit * objective, self._unit * gap, self._unit * floor)
