"""The SVM and ridge regression as one pair of problems, summed over partitions.

With targets t, scores f = Aw + b and costs C_i,

    P(w, b) = |w|**2 / 2 + sum(C_i * loss(t_i, f_i))
    D(u) = t @ u - sum(curvature * u**2) / 2 - |A.T @ u|**2 / 2

for u in a box, with sum(u) = 0 if there is an intercept. The curvature is 1 / (2 C_i) for a
squared loss and zero for the hinge. Ridge regression needs neither box nor, once centred, b.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.data.scans import inner
from .._solvers.certificate import Certificate
from .._solvers.svm.problem import SupportVectorDual
from .._types import ROUNDING, Floats
from .partition import Partition
from .run import Run


@dataclass(frozen=True)
class DualModel:
    """A target or class under `loss`: "hinge", "squared_hinge" or "squared_error".

    `cost` is that of a row of mean weight, and the user's objective is `unit` times P.
    """

    output: int
    loss: str
    cost: float
    has_intercept: bool
    unit: float = 1.0


class LocalDual(SupportVectorDual):
    """One partition's terms of P and D. Under the squared error, a row has both sides."""

    def __init__(self, model: DualModel, part: Partition) -> None:
        targets, costs = part.target(model.output), model.cost * part.weights
        sides = targets * (model.loss != "squared_error")
        super().__init__(part.design, targets, sides, costs, model.loss != "hinge", False)

    def loss(self, scores: Floats) -> float:
        return self._total_loss(self._errors(self.targets - scores))

    def separable_dual(self, u: Floats) -> float:
        """The separable part of D."""
        return inner(self.targets - self.curvature * u / 2, u)


class Bounds:
    """The best model so far, and the best lower bound. They need not be of the same round."""

    def __init__(self, run: Run, model: DualModel) -> None:
        self._run, self._model = run, model
        # The first model has zero coefficients, and the intercept that is best for them.
        self._coef, self._intercept = np.zeros(run.data.n_features), 0.0
        loss = float(run.data.n_samples)
        if model.loss == "squared_error":
            loss = float(run.data.target_norms[model.output]) ** 2
        elif model.has_intercept:
            negative, positive = run.class_shares
            is_hinge = model.loss == "hinge"
            self._intercept = np.sign(positive - negative) if is_hinge else positive - negative
            loss *= 2 * min(negative, positive) if is_hinge else 4 * negative * positive
        self._baseline = self._upper = model.cost * loss
        self._lower = 0.0

    def offer_model(self, coef: Floats, intercept: float, loss: float) -> None:
        if (value := inner(coef, coef) / 2 + loss) < self._upper:
            self._upper, self._coef, self._intercept = value, coef, intercept

    def offer_dual(self, coef: Floats, separable_dual: float, imbalance: float) -> None:
        """`coef` is A.T @ u, and `imbalance` is what rounding leaves of sum(u)."""
        value = separable_dual - inner(coef, coef) / 2 - abs(self._intercept * imbalance)
        self._lower = max(self._lower, value)

    def end_run(self) -> bool:
        """Offer the best model, and say whether the run is over."""
        data, unit = self._run.data, self._model.unit
        size = inner(np.abs(self._coef), data.columns.norms) / math.sqrt(data.n_samples)
        if self._model.loss == "squared_error":
            size = 0.0
        # The dual variables sum to about the objective, and each multiplies a score's error.
        floor = 8 * ROUNDING * (1 + abs(self._intercept) + size) * self._upper
        gap = max(self._upper - self._lower, 0.0)
        certificate = Certificate(
            unit * self._upper, unit * gap, unit * floor, baseline=unit * self._baseline
        )
        return self._run.ends_at(certificate, self._coef, self._intercept)
