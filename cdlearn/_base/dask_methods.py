"""Prediction and scoring on Dask collections. Dask is imported only when one is passed."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score

from .._input.containers import is_dask, refuse_masked
from .._input.gate import read_sample_weight
from .._input.label_matrices import is_label_matrix, read_label_matrix
from .._input.per_row import plain_labels
from .._types import Data

Method = TypeVar("Method", bound=Callable)


def lazy_on_dask(method: Method) -> Method:
    """Make a method of prediction return a lazy Dask array if X is a Dask collection."""

    @wraps(method)
    def predict(self: Any, X: Data) -> Any:
        # The partitions run this very function: a subclass's override has already been entered.
        return predict_lazily(self, predict, X) if is_dask(X) else method(self, X)

    return cast(Method, predict)


def predict_lazily(model: Any, method: Callable, X: Data, **per_row: Data) -> Any:
    """A Dask array of method(model, rows of X, **those rows of the others)."""
    from .._input.dask.data import map_model
    from .._input.dask.partitions import Partitions

    predictions = map_model(model, method, X, **per_row)
    if Partitions.of(X).may_reorder:
        warnings.warn(
            "X comes from a step such as merge, set_index, groupby or sample, so the "
            "predictions may not be in the order of its other columns. Call persist() on the "
            "whole data frame before taking X from it.",
            stacklevel=3,
        )
    return predictions


def for_scoring(
    model: Any, method: Callable, X: Data, y: Data, sample_weight: Data, offset: Data = None
) -> list[Data]:
    """What a method predicts, y and the weights, in memory. X is never gathered."""
    per_row = {} if offset is None else {"offset": offset}
    refuse_masked(y, "y")
    refuse_masked(sample_weight, "sample_weight")
    if not any(map(is_dask, (X, y, sample_weight))):
        predicted = method(model, X, **per_row)
        if is_classifier(model) and is_label_matrix(y):
            y = read_label_matrix(y)[0]
        # Beside dense predictions of the same shape, a dense y adds little.
        y = y.toarray() if sparse.issparse(y) and not sparse.issparse(predicted) else y
        return [
            predicted,
            plain_labels(y),
            read_sample_weight(sample_weight, np.shape(predicted)[0]),
        ]
    from .._input.dask.data import map_model
    from .._input.dask.partitions import gather

    predict = partial(map_model, model, method) if is_dask(X) else partial(method, model)
    predicted, y, weights = gather(X=predict(X, **per_row), y=y, sample_weight=sample_weight)
    return [predicted, plain_labels(y), read_sample_weight(weights, len(predicted))]


def scoring_on_dask(method: Callable) -> Callable[..., float]:
    """Make `score` take Dask collections. It gathers all but X."""

    @wraps(method)
    def score(self: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
        predicted, y, sample_weight = for_scoring(self, type(self).predict, X, y, sample_weight)
        metric = accuracy_score if is_classifier(self) else r2_score
        return metric(y, predicted, sample_weight=sample_weight)

    return score
