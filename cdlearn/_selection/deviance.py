"""The deviance: twice the loss of a model that has a likelihood."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .._data.dataset import Dataset
from .._estimators.lasso import ParallelCDLasso
from .._estimators.logistic import ParallelCDLogisticRegression
from .._estimators.penalised import PenalisedModel
from .._kernels.data.storage import from_dense
from .._types import Data, Floats, Indices
from .folds import rows_of


def owner_of_loss(model: Any) -> PenalisedModel:
    """The model itself if it states its loss, and otherwise one that has the same loss."""
    if isinstance(model, PenalisedModel):
        return model
    if is_classifier(model):
        owner = ParallelCDLogisticRegression()
        owner.classes_, owner.n_features_in_ = model.classes_, model.n_features_in_
        return owner
    return ParallelCDLasso()


def without_features(n_samples: int, weights: Floats | None = None) -> Dataset:
    """Enough data for a model to state its loss on these rows."""
    return Dataset(from_dense(np.zeros((1, n_samples))), True, weights, False, 1)


class Deviance:
    """Twice a model's loss on some rows. `target` and `per_row` are as the model read them."""

    def __init__(
        self, owner: Any, target: Data, weights: Floats, per_row: dict[str, Any], rows: Indices
    ) -> None:
        model: Any = copy.copy(owner_of_loss(owner))
        model.offset_column = None
        target, n = rows_of(target, rows), len(rows)
        if is_classifier(model):
            # Every class keeps its output, even if these rows lack it.
            target = np.append(target, np.arange(len(model.classes_)))
        # Without an intercept or an offset, nothing is taken from the target.
        no_features = without_features(len(target))
        no_features.per_row = {k: v[rows] for k, v in per_row.items() if k != "offset"}
        self._losses = [
            model._loss(
                np.ascontiguousarray(each[..., :n]) if len(target) > n else each,
                weights[rows],
                **no_features.per_row,
            )
            for each, _ in model._targets(no_features, target)
        ]

    def at(self, predictors: Floats) -> Floats:
        """For each point, from the predictors by point, output and row, with their offset."""
        parts = np.ascontiguousarray(predictors).reshape(len(predictors), len(self._losses), -1)
        values = [[loss.at(eta)[0] for eta in parts[:, k]] for k, loss in enumerate(self._losses)]
        return 2 * np.sum(values, axis=0)
