"""Scores on a test fold: from the held-out predictor where possible, and else from a model."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import log_expit
from scipy.stats import rankdata
from sklearn.base import is_classifier

from ..._base.offsets import stand_in, with_offset
from ..._caching import cached_property
from ..._types import EPSILON, Data, Floats, Indices
from ..folds import rows_of

SQUARED_ERRORS = ("neg_mean_squared_error", "neg_root_mean_squared_error")


def for_scorer(model: Any, offset: Data) -> Any:
    """The model, with the offset built in if there is one that the scorer does not pass on."""
    return model if offset is None else with_offset(model, offset)


class HeldOut:
    """The rows of one test fold. `name` is that of the `scorer`, if it has one.

    `X` gives the whole matrix, which only a scorer without a name gets to see. An `offset`, for
    all rows, is added to the model's predictions on behalf of a scorer that does not take one.
    """

    def __init__(
        self,
        scorer: Callable[..., float],
        name: str | None,
        X: Callable[[], Data],
        y: Data,
        rows: Indices,
        model: Any,
        metadata: dict[str, Any],
        offset: Floats | None,
    ) -> None:
        self._scorer, self.name, self.rows, self._whole_X = scorer, name, rows, X
        self._y, self._offset = rows_of(y, rows), rows_of(offset, rows)
        # Its methods take the linear predictor in place of X.
        self._reader = stand_in(model, _decision=lambda scores: scores, _needs_offset=False)
        # Metadata with an entry for each sample is split. Any other is passed whole.
        n_rows = np.asarray(y).shape[:1]
        self._metadata = {
            key: rows_of(value, rows) if np.asarray(value).shape[:1] == n_rows else value
            for key, value in metadata.items()
        }

    @cached_property
    def _X(self) -> Data:
        return rows_of(self._whole_X(), self.rows)

    def score_predictors(self, predictors: Floats) -> Floats:
        """A score for each point, from the predictors by point, output and row."""
        reader, weights = self._reader, self._metadata.get("sample_weight")
        if self._offset is not None:
            predictors = predictors + self._offset
        weights = np.ones(len(self.rows)) if weights is None else np.asarray(weights, np.float64)
        if not weights.any():
            raise ValueError("The sample_weight of a test fold is all zero.")
        weights = weights / weights.max()
        if self._metadata.keys() <= {"sample_weight"}:
            at_once = _classification if is_classifier(reader) else _regression
            y = np.asarray(self._y)
            if (found := at_once(self.name, reader, predictors, y, weights)) is not None:
                return found
        is_flat = predictors.shape[1] == 1 and not is_classifier(reader)
        return np.array([self.score(reader, p[0] if is_flat else p.T) for p in predictors])

    def score(self, model: Any, X: Data = None) -> float:
        """Call the scorer, on the fold's own rows unless `X` stands for them."""
        rows, offset = (self._X, self._offset) if X is None else (X, None)
        try:
            return float(self._scorer(for_scorer(model, offset), rows, self._y, **self._metadata))
        except TypeError as error:
            if "sample_weight" not in self._metadata or "sample_weight" not in str(error):
                raise
            del self._metadata["sample_weight"]
            message = "scoring takes no sample_weight, so the scores are unweighted."
            warnings.warn(message, stacklevel=2)
            return self.score(model, X)
        except ValueError as error:
            if is_classifier(model):
                with suppress(TypeError):
                    return self._score_with_every_class(model, rows, offset)
            raise error

    def _score_with_every_class(self, model: Any, X: Data, offset: Floats | None) -> float:
        """Metrics of probabilities want to see every class, so add rows of no weight."""
        y = np.asarray(self._y).ravel()
        missing = model.classes_[~np.isin(model.classes_, y)]
        rows = np.append(np.arange(len(y)), np.zeros(len(missing), dtype=np.intp))
        weights = np.append(
            self._metadata.get("sample_weight", np.ones(len(y))), 0 * rows[len(y) :]
        )
        metadata = {**self._metadata, "sample_weight": weights}
        model = for_scorer(model, rows_of(offset, rows))
        return float(self._scorer(model, rows_of(X, rows), np.append(y, missing), **metadata))


def _mean(values: Floats, weights: Floats) -> Floats:
    """Over the last axis, and without BLAS, whose threads would ignore n_jobs."""
    return np.einsum("...i,i->...", values, weights) / weights.sum()


def _regression(
    name: str | None, reader: Any, predictors: Floats, y: Any, weights: Floats
) -> Floats | None:
    """The usual metrics for all points at once, or None."""
    if name not in ("r2", "neg_mean_absolute_error", *SQUARED_ERRORS):
        return None
    targets = y.astype(np.float64).reshape(len(y), -1).T
    if name == "neg_mean_absolute_error":
        return -_mean(np.abs(reader.predict(predictors) - targets), weights).mean(axis=1)
    squares = _mean((reader.predict(predictors) - targets) ** 2, weights)
    if name != "r2":
        return -(squares ** (0.5 if "root" in name else 1)).mean(axis=1)
    variances = _mean((targets - _mean(targets, weights)[:, None]) ** 2, weights)
    return (
        1 - (squares / variances).mean(axis=1) if np.ptp(targets[:, weights > 0], 1).all() else None
    )


def _classification(
    name: str | None, reader: Any, predictors: Floats, y: Any, weights: Floats
) -> Floats | None:
    n_points, n_outputs, n = predictors.shape
    labels = np.searchsorted(reader.classes_, y.ravel())
    if name == "accuracy":
        by_class = (np.searchsorted(reader.classes_, reader.predict(p.T)) for p in predictors)
        winners = predictors[:, 0] > 0 if n_outputs == 1 else np.array(list(by_class))
        return _mean((winners == labels).astype(np.float64), weights)
    if name == "neg_log_loss" and hasattr(reader, "predict_proba"):
        if n_outputs == 1:
            logs = log_expit((2 * labels - 1) * predictors[:, 0])
        else:
            logs = reader.predict_log_proba(predictors.swapaxes(1, 2).reshape(-1, n_outputs))
            logs = logs.reshape(n_points, n, -1)[:, np.arange(n), labels]
        # scikit-learn keeps probabilities this far from zero.
        return _mean(np.maximum(logs, np.log(EPSILON)), weights)
    n_positive = np.count_nonzero(labels)
    if name == "roc_auc" and n_outputs == 1 and np.ptp(weights) == 0 and 0 < n_positive < n:
        ranks = rankdata(predictors[:, 0], axis=1)[:, labels == 1].mean(axis=1)
        return (ranks - (n_positive + 1) / 2) / (n - n_positive)
    return None
