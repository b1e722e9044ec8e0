"""The value of alpha at which a penalty lets go of the feature that it holds back hardest.

The top of a grid is set by the feature that enters first. One in smaller units, or with a larger
penalty weight, enters much later. Its `ceiling` is the alpha at which it would enter if it were
perfectly correlated with the residual. At a lower alpha, the penalty keeps it from removing at most
about (alpha / ceiling)**2 of the empty model's loss.

The difference of two correlated columns is a feature in small units too. The held-out loss can rise
for a long way before it enters, and then fall far below its earlier least.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from .._data.dataset import Dataset
from .._data.kernel_design import KernelDesign
from .._estimators.composite import CompositeCDRegressor
from .._estimators.penalised import PenalisedModel
from .._estimators.penalty_objects import L2, read_penalty
from .._estimators.penalty_parameters import PenaltyParameters
from .._kernels.losses.predictor import Predictor
from .._solvers.least_squares.inverses import reciprocal
from .._solvers.linalg.factors import cholesky, eigendecompose, times
from .._types import ROUNDING, VISIBLE, Data, Floats
from .scores.deviance import owner_of_loss

# A direction is weak if its eigenvalue in the columns' correlation matrix is below this.
WEAK = 0.1
# The chance that noise alone makes any weak direction seem to predict y.
FALSE_ALARMS = 0.01
# With more columns, the eigenvalues would cost more than an early end of the search saves.
MOST_COLUMNS = 1000
# The rows from which a kernel's spectrum is estimated.
KERNEL_SAMPLE = 200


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


def weakest_direction(model: Any, data: Dataset, y: Data) -> float | None:
    """The least eigenvalue of a weak direction that predicts y, by a t test; or else one.

    On wide data none can be told from noise. None if there are too many columns to look.
    """
    columns, n_threads = data.columns, data.n_threads
    spare = data.n_samples - data.n_features - 1
    if spare < 1:
        return 1.0
    if data.n_features > min(MOST_COLUMNS, columns.source.gram_capacity):
        return None
    scales = reciprocal(columns.norms)
    correlations = columns.gram() * scales * scales[:, None]
    np.fill_diagonal(correlations, 1)
    # A factor costs much less than the eigenvalues.
    factor = cholesky(correlations.copy(), n_threads, WEAK)
    if not len(factor.dependent) and factor.smallest_eigenvalue(np.ones(len(scales))) > WEAK:
        return 1.0
    values, vectors = eigendecompose(correlations)
    # A smaller eigenvalue, or a smaller share of the squares, is rounding.
    least = VISIBLE * ROUNDING
    values, (slopes, squares) = np.maximum(values, least), _slopes(model, data, y)
    products = np.array([columns.products(each) * scales for each in slopes])
    gains = times(products, vectors.T, n_threads) ** 2 / values
    noise = np.maximum(squares - gains.sum(axis=1), least * squares) / spare
    limit = stdtrit(spare, FALSE_ALARMS / 2 / gains.size) ** 2
    predicts = (gains > limit * noise[:, None]).any(axis=0)
    return float(values[predicts & (values < WEAK) & (values > least)].min(initial=1.0))


def kernel_eigenvalues(rows: KernelDesign, data: Dataset) -> tuple[float, float]:
    """About the largest and the mean eigenvalue of the centred K, or zeros if it is constant.

    A nearly constant K is all but its constant, which would hide the scale even with no intercept.
    """
    present = np.arange(len(rows)) if data.weights is None else np.flatnonzero(data.weights)
    count = min(len(present), KERNEL_SAMPLE)
    # At random, since evenly spaced rows could all fall on one phase of periodic data.
    chosen = np.sort(np.random.default_rng(0).choice(present, count, replace=False))
    gram = rows.take(chosen).gram()
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1)[:, None]
    mean = float(gram.diagonal().mean())
    if not mean > rows.entry_error():
        return 0.0, 0.0
    return float(eigendecompose(gram)[0].max()) * data.n_samples / count, mean


def _by_column(penalty: Any, values: Floats) -> Floats:
    return values if penalty.edges is None else np.repeat(values, np.diff(penalty.edges))


def _residual_norm(model: Any, data: Dataset, y: Data) -> float:
    """The norm of the loss's slopes at the empty model; the largest, if there are several."""
    return math.sqrt(_slopes(model, data, y)[1].max())


def _slopes(model: Any, data: Dataset, y: Data) -> tuple[Floats, Floats]:
    """The loss's slopes at the empty model, by output and row, and their squared norms."""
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
    return np.array(slopes), (np.square(slopes) * reciprocal(weights)).sum(axis=1)
