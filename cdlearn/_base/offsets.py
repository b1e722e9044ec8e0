"""Fitting, prediction and scoring with an offset: a known term of the linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from sklearn.metrics import accuracy_score

from .._input.containers import is_dask
from .._input.gate import read_offset
from .._types import Data, Floats, Self
from .callbacks import with_callbacks
from .classifier import LinearClassifier, LogisticMixin
from .dask_methods import for_scoring, predict_lazily
from .estimator import LinearEstimator

Result = TypeVar("Result")

DOCSTRING = """{}

Parameters
----------
X : array-like or sparse matrix of shape (n_samples, n_features)
{}offset : array-like of shape (n_samples,), default=None
    Added to each row's linear predictor, as the logarithm of its exposure is to a count's.

Returns
-------
{}
"""
TARGET = """\
y : array-like of shape (n_samples,)
sample_weight : array-like of shape (n_samples,), default=None
    Non-negative weights. Integers act as repeated rows.
"""


def require_one_predictor(model: Any) -> None:
    if (n_classes := len(getattr(model, "classes_", ()))) > 2:
        raise ValueError(f"offset is a log-odds, which needs two classes, but y has {n_classes}.")


def with_offset(model: Any, offset: Data) -> Any:
    """A stand-in for a fitted model, whose linear predictor includes the offset."""
    if offset is None:
        return model
    require_one_predictor(model)

    def decision(X: Data) -> Floats:
        scores = model._decision(X)
        return (scores.T + read_offset(offset, len(scores))).T

    shifted = object.__new__(type(model))
    vars(shifted).update(vars(model), _decision=decision)
    return shifted


def _predict(method: Callable, model: Any, X: Data, offset: Data = None) -> Any:
    return method(with_offset(model, offset), X)


def taking_offset(
    method: Callable[..., Result], returns: str, summary: str = ""
) -> Callable[..., Result]:
    """A method of prediction, with `offset` as a further argument."""

    def predict(self: Any, X: Data, offset: Data = None) -> Any:
        if offset is not None and is_dask(X):
            return predict_lazily(self, partial(_predict, method), X, offset=offset)
        return _predict(method, self, X, offset)

    summary = summary or (method.__doc__ or "").partition("\n")[0]
    predict.__name__, predict.__doc__ = method.__name__, DOCSTRING.format(summary, "", returns)
    return predict


def scored_rows(
    model: Any, method: Callable, X: Data, y: Data, sample_weight: Data, offset: Data
) -> list[Data]:
    """What a method predicts with this offset, y and the weights, all in memory."""
    per_row = {} if offset is None else {"offset": offset}
    return for_scoring(model, partial(_predict, method), X, y, sample_weight, **per_row)


class OffsetModel(LinearEstimator):
    """A model whose `fit` takes an offset. Its problem finds that in `data.per_row`."""

    @with_callbacks
    def fit(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Self:
        return self._fit_rows(X, y, sample_weight, offset=offset)

    fit.__doc__ = DOCSTRING.format("Fit the model.", TARGET, "self")

    def _read_per_row(self, n_samples: int, per_row: dict[str, Data]) -> dict[str, Any]:
        if "offset" not in per_row:
            return {}
        require_one_predictor(self)
        return {"offset": read_offset(per_row["offset"], n_samples)}


class OffsetClassifier(OffsetModel, LogisticMixin, LinearClassifier):
    """A logistic model. With two classes, an offset adds to the log-odds of the second."""

    decision_function = taking_offset(
        LinearClassifier.decision_function,
        "ndarray of shape (n_samples,) or (n_samples, n_classes)\n"
        "    With two classes there is one score, and a positive one means ``classes_[1]``.",
        "The scores X @ coef_.T + intercept_ + offset.",
    )
    predict = taking_offset(LinearClassifier.predict, "ndarray of shape (n_samples,)")
    predict_proba = taking_offset(
        LogisticMixin.predict_proba, "ndarray of shape (n_samples, n_classes)"
    )
    predict_log_proba = taking_offset(
        LogisticMixin.predict_log_proba, "ndarray of shape (n_samples, n_classes)"
    )

    def score(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> float:
        predicted, y, weights = scored_rows(self, type(self).predict, X, y, sample_weight, offset)
        return accuracy_score(y, predicted, sample_weight=weights)

    score.__doc__ = DOCSTRING.format("The share of rows that are classed rightly.", TARGET, "float")
