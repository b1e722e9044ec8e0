"""The workers' side of the sparse models: the scan of the gradient, and a working set's Hessian.

All is n times the mean that the user sees. A residual is the loss's negative slope.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.data.scans import inner
from .._kernels.losses.logistic import Logistic
from .._kernels.losses.loss import Loss
from .._types import Floats, Indices
from .partition import Partition

# Keeps Newton's step finite where every row is fitted with certainty.
LEAST_CURVATURE = 1e-12
# Down an exponential tail, Newton's method moves a score by about one in every step.
FAR = 0.5
# A row with less curvature lies so far down its tail that it has no effect.
NO_CURVATURE = 1e-100


class OutputLoss(NamedTuple):
    """That of target k, or of class k against the rest. `make` takes a target and weights."""

    k: int
    make: Callable[[Floats, Floats | None], Loss]
    # The size at which the target is clipped.
    limit: float = math.inf

    def on(self, part: Partition) -> Loss:
        return self.make(part.target(self.k).clip(-self.limit, self.limit), part.weights)


class Step(NamedTuple):
    """The model start + length * change: the coefficients of `ids`, and then the intercept."""

    ids: Indices
    start: Floats
    change: Floats
    length: float = 1.0

    @property
    def end(self) -> Floats:
        return self.start + self.length * self.change


class Scan(NamedTuple):
    """Sums at a model. The last entry of a gradient is the intercept's.

    The first gradient is the model's. The last is that of a dual point, whose `divergence`
    from the model's residual is the loss's part of the gap. That point's residuals may exceed the
    loss's largest slope, by a share of at most `excess`. `squares` are those of the residual, of
    the curvature, and of the curvature times the scores. The whole step moves `n_far` rows far
    along a loss that has a flat tail.
    """

    value: float
    squares: Floats
    gradients: Floats
    divergence: float
    excess: float
    n_far: int


def _scores(part: Partition, ids: Indices, values: Floats) -> Floats:
    """Without the offset."""
    coef = np.zeros(part.n_features)
    coef[ids] = values[:-1]
    return part.scores(coef) + values[-1]


def _derivatives(loss: Loss, scores: Floats) -> tuple[float, Floats, Floats]:
    """The value, and each row's residual and curvature."""
    value, gradient, curvature = loss.at(scores)
    residual, curvature = -gradient / loss.weights, curvature / loss.weights
    if isinstance(loss, Logistic):
        # A dual point must be a probability, which needs the true curvature.
        curvature = np.abs(residual) * np.maximum(1 - np.abs(residual), LEAST_CURVATURE)
    return value, residual, curvature


def scan(part: Partition, output: OutputLoss, step: Step) -> Scan:
    loss, scores = output.on(part), _scores(part, step.ids, step.end) + part.offset
    value, residual, curvature = _derivatives(loss, scores)
    residuals, divergence, excess, n_far = [residual], 0.0, 0.0, 0
    # A step that is too long overflows. It is then rejected by its value.
    with np.errstate(over="ignore"):
        sizes = residual, curvature, curvature * (np.abs(scores) + abs(step.end[-1]))
        squares = np.array([inner(each, part.weights * each) for each in sizes])
    if not loss.is_quadratic and step.change.any():
        # The residual that Newton's model predicted sums to zero and is feasible on the working
        # set. So it is a dual point at once, where the true one would need more rounds.
        change = _scores(part, step.ids, step.change)
        _, before, curvature = _derivatives(loss, _scores(part, step.ids, step.start) + part.offset)
        residuals.append(before - curvature * change)
        divergence = loss.divergence(scores, *residuals)
        excess = max(np.abs(residuals[1]).max() / getattr(loss, "delta", math.inf) - 1, 0.0)
        is_far = (np.abs(change) > FAR) & (curvature > NO_CURVATURE)
        n_far = loss.has_flat_tail * np.count_nonzero(is_far)
    slopes = [-part.weights * each for each in residuals]
    gradients = np.array([np.append(part.combine(each), each.sum()) for each in slopes])
    return Scan(value, squares, gradients, divergence, excess, n_far)


def hessian(part: Partition, output: OutputLoss, ids: Indices, values: Floats) -> Floats:
    if (loss := output.on(part)).is_quadratic:
        return part.gram(ids, part.weights)
    curvature = _derivatives(loss, _scores(part, ids, values) + part.offset)[2]
    return part.gram(ids, part.weights * np.maximum(curvature, NO_CURVATURE))


def curvatures(
    part: Partition, output: OutputLoss, ids: Indices, values: Floats, directions: Floats
) -> Floats:
    """directions @ hessian @ directions.T, with the digits that the Hessian itself would lose."""
    curvature = _derivatives(output.on(part), _scores(part, ids, values) + part.offset)[2]
    changes = np.array([_scores(part, ids, direction) for direction in directions])
    return np.einsum("ai,bi->ab", changes, changes * (part.weights * curvature))


def values_along(part: Partition, output: OutputLoss, step: Step, lengths: Floats) -> Floats:
    loss, start = output.on(part), _scores(part, step.ids, step.start) + part.offset
    change = _scores(part, step.ids, step.change)
    return np.array([loss.at(start + length * change)[0] for length in lengths])
