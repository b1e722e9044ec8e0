"""A loss's quadratic model as a `Design`, for the sweeps that are set up from Python."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.linalg.line_search import falls_enough
from ..._kernels.losses.logistic import Logistic
from ..._kernels.losses.loss import Loss
from ..._kernels.losses.predictor import Predictor
from ..._types import EPSILON, ROUNDING, Floats

# Within this change of a logistic score, its curvature changes too little for a full step to fail.
# Such steps are not put to the test, in which rounding could refuse them all.
SAFE_CHANGE = 0.3


class LossPoint(NamedTuple):
    """A loss at some scores, which include the best intercept.

    `residual` is minus each row's slope. It and `curvature` leave out the sample weights.
    """

    value: float
    scores: Floats
    intercept: float
    residual: Floats
    curvature: Floats


class SmoothLoss:
    """A `Loss` of the scores on centred columns, with its intercept at its best."""

    def __init__(self, loss: Loss, has_intercept: bool) -> None:
        # Centring has already solved for the intercept of least squares.
        self._loss, self._has_intercept = loss, has_intercept and not loss.is_quadratic
        self._predictor = Predictor(loss, self._has_intercept)
        self._inverse_weights = 1 / np.where(loss.weights > 1e-300, loss.weights, np.inf)

    def at(self, scores: Floats) -> LossPoint:
        value, [intercept], gradient, curvature = self._predictor.at(scores)
        # Of a coupled Hessian, the papers' methods see the diagonal that bounds it.
        inverse, curvature = self._inverse_weights, curvature[: len(scores)]
        return LossPoint(
            value, scores + intercept, float(intercept), -gradient * inverse, curvature * inverse
        )

    def residual_error(self, point: LossPoint, score_size: float) -> float:
        """The residual's rounding error in epsilons, if that of the scores has this norm."""
        size = math.sqrt(inner(point.residual, self._loss.weights * point.residual))
        score_size += math.sqrt(inner(point.scores, self._loss.weights * point.scores))
        score_size += abs(point.intercept) * math.sqrt(len(point.scores))
        return size + float(point.curvature.max()) * score_size

    def divergence(self, point: LossPoint, dual: Floats) -> float:
        """The loss's part of the gap at a dual point, written as a residual."""
        return self._loss.divergence(point.scores, point.residual, dual)

    def quadratic_model(self, design: Design, point: LossPoint) -> Design:
        if self._loss.is_quadratic:
            return design
        metric = self._loss.weights * np.maximum(point.curvature, 1e-100)
        return design.reweighted(metric, self._has_intercept)

    def step_length(
        self, point: LossPoint, model: Design, step: Floats, rise: float | None = None
    ) -> float:
        """How much of a step is safe to take, given the `rise` of the penalty along it.

        Without that, the step is taken to minimise the penalised quadratic model.
        """
        if self._loss.is_quadratic:
            return 1.0
        change, weights, length = model.combine(step), self._loss.weights, 1.0
        largest = np.abs(change[weights > 0]).max()
        slope = -inner(weights * point.residual, change)
        descent = inner(model.weigh(change), change) if rise is None else -slope - rise
        # Other losses have no change that is safe in all units.
        is_logistic = isinstance(self._loss, Logistic)
        safe = SAFE_CHANGE if is_logistic else EPSILON * min(largest, np.abs(point.scores).max())
        while length * largest > safe:
            value = self._loss.at(point.scores + length * change)[0]
            # What the loss's curvature takes back of the descent, beyond rounding.
            excess = value - point.value - length * slope - ROUNDING * abs(point.value)
            if falls_enough(excess - length * descent, -length * descent):
                break
            length /= 2
        return length
