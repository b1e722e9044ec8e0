"""Ridge regression on a kernel matrix K, and its duality gap.

With v the rescaled weights, and e = y - Ku - b the errors of the model u,

    primal   min  sum(v * e**2) + alpha * u @ K @ u
    dual     (K + alpha / v) u + b = y,    and sum(u) = 0 if there is an intercept b.

The gap is sum(v * r**2), where r = e - alpha * u / v is the residual of that system.
"""

from __future__ import annotations

import math

import numpy as np

from ..._data.dataset import Dataset
from ..._data.kernel import NotSemidefiniteError
from ..._data.kernel_design import KernelDesign
from ..._kernels.data.scans import inner
from ..._types import ROUNDING, Floats
from ..certificate import Certificate
from ..least_squares.problem import mean_weight, present_rows
from ..outliers import typical_size

# How many times the bound on the rounding of K a ridge must be. Exact products have to leave a gap
# with some digits. Rough ones need only keep the system definite, and seldom come near their bound.
CLEARANCE, ROUGH_CLEARANCE = 100.0, 0.1


class WeightedRows:
    """The rows that have a weight, which all targets share. `ids` are their places in X."""

    def __init__(self, data: Dataset, design: KernelDesign) -> None:
        self.ids = np.flatnonzero(present_rows(data))
        self.design = design if len(self.ids) == len(design) else design.take(self.ids)
        self.weights = np.ones(len(design)) if data.weights is None else data.weights[self.ids]
        self.typical_weight = typical_size(self.weights)
        self.has_intercept, self.unit = data.fit_intercept, mean_weight(data)
        # The rounding of an entry of K is in proportion to the lengths of its two rows.
        squares = np.maximum(self.design.squared_norms, 0)
        self._sizes = squares / (squares.max() or 1)
        self._typical_size = typical_size(self._sizes)
        self.total_weight, self._n_samples = float(self.weights.sum()), data.n_samples

    def __len__(self) -> int:
        return len(self.ids)

    def inner(self, left: Floats, right: Floats) -> Floats:
        """The weighted inner product of two vectors, or of each pair of rows."""
        return np.einsum("...i,...i->...", left * self.weights, right)

    def intercept(self, errors: Floats) -> Floats:
        """The best constant for a vector, or for each row."""
        return np.einsum("...i,i", errors, self.weights) * (self.has_intercept / self.total_weight)

    def centred(self, errors: Floats) -> Floats:
        return errors - self.intercept(errors)[..., None]

    def feasible(self, dual: Floats) -> Floats:
        """The nearest dual that sums to zero, if it must."""
        return dual - self.weights * (self.has_intercept * dual.sum() / self.total_weight)

    def rebalanced(self, dual: Floats) -> Floats:
        """The same for a sum that is off by rounding. It spares huge rows, which magnify that."""
        shares = self.weights / np.maximum(self._sizes, self._typical_size or 1)
        return dual - shares * (self.has_intercept * dual.sum() / shares.sum())

    def spread(self, dual: Floats) -> Floats:
        """With an entry for every row of X."""
        result = np.zeros(self._n_samples)
        result[self.ids] = dual
        return result

    def noise(self, dual: Floats) -> float:
        """An estimate of the weighted norm of the rounding of K @ dual."""
        summed = inner(self.weights, self._sizes) * inner(dual * self._sizes, dual)
        return self.design.entry_error() * math.sqrt(summed)

    def resolves(self, ridge: float, rough: bool = False) -> bool:
        """Whether so much on the diagonal of K stands well clear of the rounding of K."""
        # Independent errors have a spectral norm near the root of their number in a row.
        if rough:
            rounding = self.design.entry_error(rough) * math.sqrt(self._sizes.sum())
            return ridge > ROUGH_CLEARANCE * rounding
        # A factor is blind to the scale of each row, so a few huge ones do not count.
        rounding = self.design.entry_error() * math.sqrt(len(self)) * self._typical_size
        return ridge > CLEARANCE * rounding


class KernelRidgeProblem:
    """One centred target. Its vectors have an entry for each of the `rows`."""

    def __init__(self, rows: WeightedRows, target: Floats, alpha: float) -> None:
        self.rows, self.target, self.alpha = rows, target[rows.ids], alpha
        self.ridge, self.typical_ridge = alpha / rows.weights, alpha / rows.typical_weight
        self.baseline = float(rows.inner(self.target, self.target))

    def start(self, guess: Floats | None) -> Floats:
        """A feasible dual, from one with an entry for every row of X."""
        rows = self.rows
        return np.zeros(len(rows)) if guess is None else rows.feasible(guess[rows.ids])

    def residual(self, dual: Floats, products: Floats) -> Floats:
        return self.rows.centred(self.target - products - self.ridge * dual)

    def best_multiple(self, dual: Floats, products: Floats) -> float:
        """The factor on a dual that leaves the least gap."""
        rows, image = self.rows, self.rows.centred(products + self.ridge * dual)
        return float(rows.inner(self.target, image) / (rows.inner(image, image) or 1))

    def noise(self, dual: Floats) -> float:
        """An estimate of the weighted norm of the errors' rounding."""
        return ROUNDING * math.sqrt(self.baseline) + self.rows.noise(dual)

    def certify(self, dual: Floats, products: Floats) -> tuple[Certificate, float]:
        """The certificate and best intercept of a feasible dual, given K @ dual."""
        norm, design = inner(dual, products), self.rows.design
        # The user may have computed K in float32.
        if norm < 0 and -norm > design.entry_error(rough=True) * np.abs(dual).sum() ** 2:
            raise NotSemidefiniteError
        return self.estimate(dual, products)

    def estimate(self, dual: Floats, products: Floats) -> tuple[Certificate, float]:
        """The same from products that are too inexact to show whether K is semi-definite."""
        rows, errors = self.rows, self.target - products
        intercept = float(rows.intercept(errors))
        errors -= intercept
        objective = float(rows.inner(errors, errors)) + self.alpha * max(inner(dual, products), 0.0)
        errors -= self.ridge * dual
        # Zero is a lower bound too.
        gap = min(float(rows.inner(errors, errors)), objective)
        values = objective, gap, self.noise(dual) ** 2, math.nan, self.baseline
        return Certificate(*(rows.unit * value for value in values)), intercept
