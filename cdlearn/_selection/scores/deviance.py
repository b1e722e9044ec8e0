"""The deviance: twice the loss of a model that has a likelihood."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..._data.dataset import Dataset
from ..._estimators.lasso import ParallelCDLasso
from ..._estimators.logistic import ParallelCDLogisticRegression
from ..._estimators.penalised import PenalisedModel
from ..._kernels.data.storage import from_dense
from ..._types import Data, Floats, Indices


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


def loss_targets(model: Any, target: Data) -> list[Any]:
    """The target of each of the model's losses, with a last axis for the rows."""
    owner, n = owner_of_loss(model), len(target)
    if owner._offset_index is not None:
        owner = copy.copy(owner).set_params(offset_column=None)
    if is_classifier(owner):
        # Every class keeps its output, even if these rows lack it.
        target = np.append(target, np.arange(len(model.classes_)))
    # Without an intercept or an offset, nothing is taken from the target.
    return [each[..., :n] for each, _ in owner._targets(without_features(len(target)), target)]


class Deviance:
    """Twice a model's loss on some rows, given its `loss_targets`. `per_row` is as it was read."""

    def __init__(
        self,
        model: Any,
        targets: list[Any],
        weights: Floats,
        per_row: dict[str, Any],
        rows: Indices,
    ) -> None:
        owner = owner_of_loss(model)
        others = {name: values[rows] for name, values in per_row.items() if name != "offset"}
        self._losses = [
            owner._loss(target.take(rows, axis=-1), weights[rows], **others) for target in targets
        ]

    def at(self, predictors: Floats) -> Floats:
        """For each point, from the predictors by point, output and row, with their offset."""
        parts = np.ascontiguousarray(predictors).reshape(len(predictors), len(self._losses), -1)
        values = [[loss.at(eta)[0] for eta in parts[:, k]] for k, loss in enumerate(self._losses)]
        return 2 * np.sum(values, axis=0)
