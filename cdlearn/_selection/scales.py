"""The value of alpha at which a penalty lets go of the feature that it holds back hardest.

The top of a grid is set by the feature that enters first. One in smaller units, or with a larger
penalty weight, enters much later. Its `ceiling` is the alpha at which it would enter if it were
perfectly correlated with the residual. At a lower alpha, the penalty keeps it from removing at most
about (alpha / ceiling)**2 of the empty model's loss.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._estimators.composite import CompositeCDRegressor
from .._estimators.penalised import PenalisedModel
from .._estimators.penalty_objects import L2, read_penalty
from .._estimators.penalty_parameters import PenaltyParameters
from .._kernels.losses.predictor import Predictor
from .._solvers.least_squares.inverses import reciprocal
from .._types import Data, Floats
from .deviance import owner_of_loss


def weakest(sizes: Floats, n_samples: int) -> float:
    """The least positive size that matters: any `n_samples` larger features can fit every row."""
    sizes = np.sort(sizes[sizes > 0])
    return float(sizes[-n_samples:][0]) if len(sizes) else math.inf


def ridge_ceilings(model: Any, data: Dataset) -> Floats:
    """For each column, the alpha at which a ridge term halves its coefficient. Zero if none."""
    if not isinstance(model, PenaltyParameters):
        return data.columns.squared_norms / data.n_samples
    columns, penalty = model._columns(data), model._penalty(data, 1.0)
    factor = model._group_terms(data.n_samples, model.l1_ratio)[2]
    factors = factor * _by_column(penalty, penalty.weights)
    if (scales := model._scales(data)) is not None:
        factors *= (scales if columns.ids is None else scales[columns.ids]) ** 2
    return columns.squared_norms * reciprocal(factors)


def ceiling(model: Any, data: Dataset, y: Data) -> float:
    """For a model whose penalty empties it at some alpha, given y as it was read."""
    n = data.n_samples
    if isinstance(model, PenalisedModel):
        penalty = model._penalty(data, 1.0)
        sizes = model._columns(data).norms * reciprocal(_by_column(penalty, penalty.radii()))
        by_ridge = (
            ridge_ceilings(model, data) if isinstance(model, PenaltyParameters) else sizes[:0]
        )
        return min(weakest(sizes, n) * _residual_norm(model, data, y), weakest(by_ridge, n))
    penalty = read_penalty(getattr(model, "penalty", "l1"), 1.0)
    size, residual = weakest(data.columns.norms, n), _residual_norm(model, data, y)
    if isinstance(penalty, L2):
        # The loss's curvature is about its slope over the residual.
        spread = np.std(y, axis=0).max() * math.sqrt(n)
        return size**2 / n * residual / spread if spread else math.inf
    weights = getattr(penalty, "weights", None)
    return size * residual / n / (1.0 if weights is None else float(np.max(weights)))


def _by_column(penalty: Any, values: Floats) -> Floats:
    return values if penalty.edges is None else np.repeat(values, np.diff(penalty.edges))


def _residual_norm(model: Any, data: Dataset, y: Data) -> float:
    """The norm of the loss's slopes at the empty model; the largest, if there are several."""
    weights = np.ones(data.n_samples) if data.weights is None else data.weights
    slopes = []
    if isinstance(model, CompositeCDRegressor):
        loss = model._read_loss(data)
        for column in y.reshape(len(y), -1).T:
            slopes.append(loss.weights * loss.slopes(column - loss.intercept(column)))
    else:
        for problem in owner_of_loss(model)._problems(data, 1.0, y):
            scores = np.zeros(problem.loss.n_outputs * data.n_samples)
            scores += 0.0 if problem.offset is None else problem.offset
            gradient = Predictor(problem.loss, problem.has_intercept).at(scores)[2]
            slopes.extend(gradient.reshape(-1, data.n_samples))
    return math.sqrt((np.square(slopes) * reciprocal(weights)).sum(axis=1).max())
