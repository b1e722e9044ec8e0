"""Prediction and scoring on Dask collections. Dask is imported only when one is passed."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from .._input.gate import is_dask
from .._types import Data


def lazy_on_dask(method: Callable[[Any, Data], Any]) -> Callable[[Any, Data], Any]:
    """Make a method of prediction return a lazy Dask array if X is a Dask collection."""

    @wraps(method)
    def predict(self: Any, X: Data) -> Any:
        if not is_dask(X):
            return method(self, X)
        from .dask_input import predict_lazily

        return predict_lazily(self, method, X)

    return predict


def scoring_on_dask(method: Callable) -> Callable:
    """Make a `score` method take Dask collections, whose lengths its metric may not know."""

    @wraps(method)
    def score(self: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
        if not is_dask(X):
            return method(self, X, y, sample_weight)
        from .dask_input import score_predictions

        return score_predictions(self, X, y, sample_weight)

    return score
