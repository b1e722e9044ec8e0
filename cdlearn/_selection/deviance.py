"""The score "neg_deviance": minus twice a model's own loss, for each unit of held-out weight."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils import column_or_1d
from sklearn.utils.metadata_routing import MetadataRequest

from .._base.classifier import LogisticMixin
from .._base.offsets import with_offset
from .._data.dataset import Dataset
from .._estimators.lasso import ParallelCDLasso
from .._estimators.logistic import ParallelCDLogisticRegression
from .._estimators.penalised import PenalisedModel
from .._input.gate import read_sample_weight
from .._kernels.data.storage import from_dense
from .._types import Data, Floats, Indices
from .folds import rows_of


def _owner_of_loss(model: Any) -> PenalisedModel:
    """The model itself if it states its loss, and otherwise one that has the same loss."""
    if isinstance(model, PenalisedModel):
        return model
    if isinstance(model, LogisticMixin):
        owner = ParallelCDLogisticRegression()
        owner.classes_ = getattr(model, "classes_", np.empty(0))
        return owner
    if getattr(model, "loss", "squared_error") == "squared_error":
        return ParallelCDLasso()
    raise ValueError(
        f"scoring='neg_deviance' does not suit loss={model.loss!r}, which is not that of a "
        "likelihood here. Choose another scoring."
    )


class Deviance:
    """Twice a model's loss on some rows. `target` and `per_row` are as the model read them."""

    def __init__(
        self, owner: Any, target: Data, weights: Floats, per_row: dict[str, Any], rows: Indices
    ) -> None:
        model: Any = _owner_of_loss(owner)
        target, n = rows_of(target, rows), len(rows)
        if is_classifier(model):
            # Every class keeps its output, even if these rows lack it.
            target = np.append(target, np.arange(len(model.classes_)))
        # Without an intercept or an offset, nothing is taken from the target.
        no_features = Dataset(from_dense(np.zeros((1, len(target)))), True, None, False, 1)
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


class HeldOutDeviance:
    """The score of one test fold, from the predictors on its `rows`.

    If the loss couples rows, as Cox's does, a small fold says little alone. It then scores what
    it adds to the loss of the training rows (Verweij and van Houwelingen, 1993).
    """

    def __init__(
        self,
        model: Any,
        target: Data,
        weights: Floats,
        per_row: dict,
        train: Indices,
        test: Indices,
    ) -> None:
        self.rows, self._n_test, self._weight = test, len(test), weights[test].sum()
        if self._weight == 0:
            raise ValueError("The sample_weight of a test fold is all zero.")
        if is_classifier(model):
            # A class that the fold never saw has an infinite loss, which would swamp all others.
            trained = model._row_weights(target, np.bincount(train, weights[train], len(target)))
            weights = weights * (np.bincount(target, trained) > 0)[target]
        self._of_training = None
        if _owner_of_loss(model)._couples_rows:
            self.rows = np.append(test, train)
            self._of_training = Deviance(model, target, weights, per_row, train)
        self._of_all = Deviance(model, target, weights, per_row, self.rows)
        self._offset = per_row["offset"][self.rows] if "offset" in per_row else 0.0

    def score_predictors(self, predictors: Floats) -> Floats:
        predictors = predictors + self._offset
        deviances = self._of_all.at(predictors)
        if self._of_training is not None:
            deviances -= self._of_training.at(predictors[:, :, self._n_test :])
        return -deviances / self._weight


class DevianceScorer:
    """It takes the weights and the other arguments that the estimator's `fit` does."""

    def __init__(self, estimator: Any) -> None:
        _owner_of_loss(estimator)
        self._estimator = estimator

    def __call__(
        self, model: Any, X: Data, y: Data, sample_weight: Data = None, **per_row: Data
    ) -> float:
        scores = with_offset(model, per_row.get("offset"))._decision(X)
        n = len(scores)
        target = (
            _places(model.classes_, y)
            if is_classifier(model)
            else clone(model)._read(X, y, None)[1]
        )
        if len(target) != n:
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {n} and {len(target)}."
            )
        weights = read_sample_weight(1.0 if sample_weight is None else sample_weight, n)
        assert weights is not None
        deviance = Deviance(model, target, weights, model._read_per_row(n, per_row), np.arange(n))
        return float(-deviance.at(scores.T[None])[0] / weights.sum())

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name, alias in self._estimator.get_metadata_routing().fit.requests.items():
            request.score.add_request(param=name, alias=alias)
        return request


def _places(classes: Any, y: Data) -> Indices:
    if not (is_known := np.isin(labels := column_or_1d(y), classes)).all():
        raise ValueError(f"y has the label {labels[~is_known][0]!r}, which the model has not seen.")
    return np.searchsorted(classes, labels)
