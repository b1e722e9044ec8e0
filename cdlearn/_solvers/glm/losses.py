"""Smooth losses of the scores Xw, for solvers that work on a quadratic model of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._types import Floats


class LossPoint(NamedTuple):
    """A loss at some scores, which include the best intercept.

    `residual` is minus each row's slope. It and `curvature` leave out the sample weights.
    """

    value: float
    scores: Floats
    intercept: float
    residual: Floats
    curvature: Floats


class Loss(Protocol):
    """A weighted sum over the rows. `LogisticLoss` describes each method."""

    def at(self, scores: Floats) -> LossPoint: ...

    def residual_error(self, point: LossPoint, score_size: float) -> float: ...

    def divergence(self, point: LossPoint, dual: Floats) -> float: ...

    def quadratic_model(self, design: Design, point: LossPoint) -> Design: ...

    def step_length(self, point: LossPoint, model: Design, step: Floats) -> float: ...


@dataclass(frozen=True)
class SquaredLoss:
    """sum(weights * (target - scores)**2) / 2 for a centred target: its own quadratic model."""

    target: Floats
    weights: Floats | None

    def _squares(self, v: Floats) -> float:
        return inner(v, v if self.weights is None else self.weights * v)

    def at(self, scores: Floats) -> LossPoint:
        residual = self.target - scores
        return LossPoint(self._squares(residual) / 2, scores, 0.0, residual, np.ones(len(scores)))

    def residual_error(self, point: LossPoint, score_size: float) -> float:
        return math.sqrt(self._squares(self.target)) + score_size

    def divergence(self, point: LossPoint, dual: Floats) -> float:
        return self._squares(point.residual - dual) / 2

    def quadratic_model(self, design: Design, point: LossPoint) -> Design:
        return design

    def step_length(self, point: LossPoint, model: Design, step: Floats) -> float:
        return 1.0
