"""A model's own loss as a score: minus its mean over the held-out rows."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils import column_or_1d

from ..._base.classifier import LogisticMixin
from ..._base.offsets import with_offset
from ..._base.pairs import pairs_by_class
from ..._estimators.composite import CompositeCDRegressor
from ..._estimators.penalised import PenalisedModel
from ..._input.gate import read_sample_weight, read_targets
from ..._input.per_row import plain_labels
from ..._kernels.losses.huber import ProfiledHuber
from ..._solvers.glm.huber_scale import SCALES_IN_DELTA
from ..._types import Data, Floats, Indices
from .deviance import Deviance, loss_targets, without_features

DEVIANCE = "neg_deviance"
# The score's name for each `loss`. Where scikit-learn has a scorer for it, the name is that one's.
NAMES = {
    "squared_error": DEVIANCE,
    "absolute_error": "neg_mean_absolute_error",
    "chebyshev": "neg_max_error",
    "quantile": "neg_mean_pinball_loss",
    "quartic": "neg_mean_quartic_loss",
    "hinge": "neg_mean_hinge_loss",
    "squared_hinge": "neg_mean_squared_hinge_loss",
    "epsilon_insensitive": "neg_mean_epsilon_insensitive_loss",
    "squared_epsilon_insensitive": "neg_mean_squared_epsilon_insensitive_loss",
}

# Takes predictors by point, output and row, with their offset, and gives each point's total loss.
Loss = Callable[[Floats], Floats]


def loss_name(model: Any) -> str | None:
    """The name of the model's own loss as a score. None if `loss` is no valid option."""
    if isinstance(model, PenalisedModel | LogisticMixin):
        return DEVIANCE
    return NAMES.get(str(getattr(model, "loss", "squared_error")))


class OwnLoss:
    """A model's loss, with the `target` and the `per_row` arguments as it read them."""

    def __init__(self, model: Any, target: Data, per_row: dict[str, Any]) -> None:
        self.model, self.target, self.per_row = model, target, per_row
        self._estimates_scale = getattr(model, "_estimates_scale", False)
        has_deviance = loss_name(model) == DEVIANCE and not self._estimates_scale
        self._targets = loss_targets(model, target) if has_deviance else None

    def on(self, rows: Indices, weights: Floats) -> Loss:
        """The loss of these rows, given the weights of all."""
        model = self.model
        if self._targets is not None:
            return Deviance(model, self._targets, weights, self.per_row, rows).at
        columns, weights = self.target[rows].reshape(len(rows), -1).T, weights[rows]
        if self._estimates_scale:
            loss_at = partial(_profiled_huber, weights, getattr(model, "epsilon", SCALES_IN_DELTA))
            return lambda points: np.array([loss_at(columns - p) for p in points])
        if not isinstance(model, CompositeCDRegressor):
            return partial(_support_vector_loss, model, columns, weights)
        loss = model._read_loss(without_features(len(rows), weights))
        unit = weights.mean() / len(columns)
        return lambda points: unit * np.array([sum(map(loss.value, columns - p)) for p in points])


def _support_vector_loss(model: Any, columns: Data, weights: Floats, predictors: Floats) -> Floats:
    if getattr(model, "_is_pairwise", False):
        # A row has a loss only in the pairs of its own class.
        pairs, signs = map(np.array, zip(*pairs_by_class(len(model.classes_)), strict=True))
        predictors = np.take_along_axis(predictors, pairs[columns[0]].T[None], axis=1)
        excess = 1 - signs[columns[0]].T * predictors
    elif is_classifier(model):
        positives = np.arange(len(model.classes_))[-predictors.shape[1] :, None]
        excess = 1 - np.where(columns == positives, predictors, -predictors)
    else:
        excess = np.abs(columns - predictors) - model.epsilon
    losses = np.maximum(excess, 0) ** (2 if "squared" in model.loss else 1)
    return np.einsum("pki,i->p", losses, weights) / predictors.shape[1]


def _profiled_huber(weights: Floats, epsilon: float, residuals: Floats) -> float:
    """Owen's joint objective, at the scale that suits each target's residuals best.

    Each fit's own threshold would not do: a smaller one makes any residual cost less.
    """
    losses = [ProfiledHuber(row, weights, epsilon) for row in np.ascontiguousarray(residuals)]
    return 2 * sum(loss.at(np.zeros(len(weights)))[0] for loss in losses)


class HeldOutLoss:
    """The mean loss of one test fold, from the predictors on its `rows`, the test rows first.

    If the loss couples rows, as Cox's does, a small fold says little alone. It then scores what
    it adds to the loss of the training rows (Verweij and van Houwelingen, 1993).
    """

    def __init__(self, loss: OwnLoss, weights: Floats, train: Indices, test: Indices) -> None:
        model, target, per_row = loss.model, loss.target, loss.per_row
        if not weights[test].any():
            raise ValueError("The sample_weight of a test fold is all zero.")
        is_seen: Any = True
        if is_classifier(model):
            given = np.bincount(train, weights[train], len(target))
            totals = np.bincount(target, model._row_weights(target, given))
            # A class that the fold never saw has an infinite loss, which would swamp all others.
            is_seen = (totals > 0)[target]
            class_weights = totals / np.where(totals > 0, np.bincount(target, given), 1)
            weights = weights * np.where(is_seen, class_weights[target], 1)
        self.rows, self._n_test, self._weight = test, len(test), weights[test].sum()
        weights, self._of_training = weights * is_seen, None
        if getattr(model, "_couples_rows", False):
            self.rows = np.append(test, train)
            self._of_training = loss.on(train, weights)
        self._of_all = loss.on(self.rows, weights)
        self._offset = per_row["offset"][self.rows] if "offset" in per_row else None

    def at(self, predictors: Floats) -> Floats:
        """For each point, from the predictors by point, output and row, without their offset."""
        predictors = predictors if self._offset is None else predictors + self._offset
        losses = self._of_all(predictors)
        if self._of_training is not None:
            losses -= self._of_training(predictors[:, :, self._n_test :])
        return losses / self._weight


def own_loss_scorer(
    model: Any, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
) -> float:
    """Minus the mean loss. It takes the further arguments that the model's `fit` does."""
    scores = with_offset(model, per_row.get("offset"))._decision(X)
    n = len(scores)
    if is_classifier(model):
        target: Data = _places(model.classes_, y)
    elif isinstance(model, PenalisedModel):
        target = clone(model)._read(X, y, None)[1]
    else:
        target = read_targets(model, y, n)
    if len(target) != n:
        raise ValueError(f"X and y have inconsistent numbers of samples: {n} and {len(target)}.")
    given = read_sample_weight(1.0 if sample_weight is None else sample_weight, n)
    weights = model._row_weights(target, given)
    arguments = {name: values for name, values in per_row.items() if values is not None}
    per_row = copy.copy(model)._read_per_row(n, arguments)
    loss = OwnLoss(model, target, per_row).on(np.arange(n), weights)
    return float(-loss(scores.reshape(n, -1).T[None])[0] / weights.sum())


def _places(classes: Any, y: Data) -> Indices:
    if not (is_known := np.isin(labels := column_or_1d(plain_labels(y)), classes)).all():
        raise ValueError(f"y has the label {labels[~is_known][0]!r}, which the model has not seen.")
    return np.searchsorted(classes, labels)
