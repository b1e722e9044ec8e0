"""Fitting, prediction and scoring with an offset: a known term of the linear predictor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from sklearn.metrics import accuracy_score

from .._data.dataset import Dataset
from .._input.containers import is_dask
from .._input.encoding import encoding_of
from .._input.gate import read_offset
from .._input.parameters import check_integer, check_real
from .._types import Data, Floats, Self
from .callbacks import with_callbacks
from .classifier import LinearClassifier, LogisticMixin
from .dask_methods import for_scoring, predict_lazily
from .estimator import LinearEstimator
from .fields import with_fields

Result = TypeVar("Result")

DOCSTRING = """{}

Parameters
----------
X : array-like or sparse matrix of shape (n_samples, n_features)
{}offset : array-like of shape (n_samples,), default=None
    Added to each row's linear predictor, as the logarithm of its exposure is to a count's.
    A model that was fitted with one needs one to predict and to score; 0 gives the rate.

Returns
-------
{}
"""
TARGET = """\
y : array-like of shape (n_samples,)
sample_weight : array-like of shape (n_samples,), default=None
    Non-negative weights. Integers act as repeated rows.
"""
MISSING = (
    "This {} was fitted with an offset, so it needs one here too: pass offset=..., or offset=0 for "
    "the rate. Scorers, GridSearchCV and cross_val_predict call it with X alone. To use those, "
    "make the offset a column of X and name it in offset_column."
)


def require_one_predictor(model: Any) -> None:
    if getattr(model, "_label_format", None) is not None:
        raise ValueError("offset is a log-odds, which needs two classes, but y is a label matrix.")
    if (n_classes := len(getattr(model, "classes_", ()))) > 2:
        raise ValueError(f"offset is a log-odds, which needs two classes, but y has {n_classes}.")


def check_takes_offset(model: Any) -> None:
    """Refuse the argument `offset` where it would be ambiguous."""
    require_one_predictor(model)
    if model.offset_column is not None:
        raise ValueError(
            f"offset_column={model.offset_column!r} already takes the offset from X, so pass no "
            "offset. For the rate, set that column to 0."
        )


def stand_in(model: Any, **changes: Any) -> Any:
    """A shallow copy with these attributes. `copy.copy` would save and load it, which is slow."""
    other = object.__new__(type(model))
    vars(other).update(vars(model), **changes)
    return other


def with_offset(model: Any, offset: Data) -> Any:
    """A stand-in for a fitted model, whose linear predictor includes the offset."""
    if offset is None:
        if getattr(model, "_needs_offset", False):
            raise ValueError(MISSING.format(type(model).__name__))
        return model
    check_takes_offset(model)

    def decision(X: Data) -> Floats:
        scores = model._decision(X)
        return (scores.T + read_offset(offset, len(scores))).T

    return stand_in(model, _decision=decision, _needs_offset=False)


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


@with_fields
class OffsetModel(LinearEstimator):
    """A model with an offset, which is an argument of `fit` or else a column of X.

    The solver sees such a column as an offset and an excluded feature. Its coefficient is then
    set to one, so that predictions include it.
    """

    _: KW_ONLY
    offset_column: int | str | None = None

    # Whether `fit` was given an offset.
    _needs_offset = False

    @with_callbacks
    def fit(self, X: Data, y: Data, sample_weight: Data = None, offset: Data = None) -> Self:
        return self._fit_rows(X, y, sample_weight, offset=offset)

    fit.__doc__ = DOCSTRING.format("Fit the model.", TARGET, "self")

    def _read_per_row(self, n_samples: int, per_row: dict[str, Data]) -> dict[str, Any]:
        self._note_offset("offset" in per_row)
        return {"offset": read_offset(per_row["offset"], n_samples)} if self._needs_offset else {}

    def _note_offset(self, is_given: bool) -> None:
        """Call it once the features and the classes are known."""
        self._needs_offset = is_given
        if is_given:
            check_takes_offset(self)
        elif self._offset_index is not None:
            require_one_predictor(self)

    @property
    def _offset_index(self) -> int | None:
        if self.offset_column is None:
            return None
        j = self._place_in_X(self.offset_column)
        if (encoding := encoding_of(self)) is None:
            return j
        if encoding.levels[j] is not None:
            raise ValueError(
                f"offset_column={self.offset_column!r} holds categories, but an offset is a "
                "number. Cast that column to float."
            )
        return encoding.spans[j].start

    def _place_in_X(self, column: int | str) -> int:
        n_features = self.n_features_in_
        if not isinstance(column, str):
            if check_integer(column, "offset_column", -n_features) >= n_features:
                raise ValueError(f"offset_column is {column}, but X has {n_features} columns.")
            return int(column) % n_features
        if not hasattr(self, "feature_names_in_"):
            raise ValueError(
                f"offset_column={column!r} is a name, but X has no column names. Give an index, "
                "or in a Pipeline call set_output(transform='pandas')."
            )
        if column not in (names := self.feature_names_in_.tolist()):
            raise ValueError(f"offset_column={column!r} is not among the columns of X: {names}.")
        return names.index(column)

    def _offset(self, data: Dataset) -> Floats | None:
        if (j := self._offset_index) is None:
            return data.per_row.get("offset")
        return data.column(j)

    def _with_offset_column(self, coefs: Floats) -> Floats:
        if (j := self._offset_index) is None:
            return coefs
        return np.where(np.arange(coefs.shape[-1]) == j, 1.0, coefs)

    def _set_model(self, coefs: Floats, intercepts: Floats, y_ndim: int) -> None:
        if self.prune is not None and self._offset_index is not None:
            # There is one row, and the offset's coefficient stays whatever the threshold.
            row = self._pruned(coefs).toarray()
            coefs = sparse.csr_matrix(self._with_offset_column(row))
        else:
            coefs = self._with_offset_column(coefs)
        super()._set_model(coefs, intercepts, y_ndim)

    def _exported_intercept(self, offset: float | None) -> Floats:
        intercept = super()._exported_intercept(offset)
        if offset is not None:
            check_takes_offset(self)
            return np.asarray(intercept + check_real(offset, "offset", -math.inf))
        if self._needs_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, which scikit-learn's "
                "predict cannot take. Call to_sklearn(offset=0) for the rate, or fit with the "
                "offset as a column of X that offset_column names."
            )
        return intercept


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
        predicted, y, weights = for_scoring(self, type(self).predict, X, y, sample_weight, offset)
        return accuracy_score(y, predicted, sample_weight=weights)

    score.__doc__ = DOCSTRING.format("The share of rows that are classed rightly.", TARGET, "float")
