"""Dask collections through the input gate, one partition at a time, on the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import validate_data

from .._data.dataset import Dataset
from .._distributed.partition import Block
from .._distributed.pieces import PERSIST_FIRST, Pieces, align, constant, gather, unordered_shuffles
from .._distributed.rounds import Rounds, has_cluster
from .._distributed.survey import Census, Summary, take_census
from .._input.gate import is_dask, read_targets, read_test_data, read_training_data
from .._input.parameters import check_flag, check_n_jobs, check_weights
from .._input.threads import SMALL_PROBLEM, count_threads
from .._types import Data, Floats
from .classifier import read_labels, require_two_classes, with_class_weights

# What a prediction needs of a model, besides its class.
PREDICTING = ("coef_", "intercept_", "classes_", "n_features_in_", "feature_names_in_")


class Partitioned(NamedTuple):
    """Training data on Dask. `class_shares` are the classes' parts of the total weight."""

    rounds: Rounds
    summary: Summary
    class_shares: Floats


def _stand_in(estimator: Any, *names: str) -> Any:
    """An estimator of the same class with only these attributes: light, and safe to send."""
    other = object.__new__(type(estimator))
    vars(other).update({name: vars(estimator)[name] for name in names if name in vars(estimator)})
    return other


@dataclass(frozen=True)
class _Gate:
    estimator: Any

    def read(self, X: Data, y: Data, sample_weight: Data) -> Block:
        X = read_test_data(self.estimator, X)
        n_rows, classes = X.shape[0], None
        if is_classifier(self.estimator):
            classes, y = read_labels(y)
        else:
            y = read_targets(self.estimator, y, n_rows)
        if np.ndim(sample_weight) == 0:
            sample_weight = np.full(n_rows, 1.0 if sample_weight is None else sample_weight)
        weights = check_weights(sample_weight, "sample_weight", n_rows, "sample")
        X = X.tocsr() if sparse.issparse(X) else np.require(X, requirements=("C", "A", "E"))
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, y, weights = X[kept], y[kept], weights[kept]
        return Block(X, y, weights, classes)

    def measure(self, X: Data, weights: Floats) -> Dataset:
        estimator = _stand_in(self.estimator, "fit_intercept")
        estimator.n_jobs = 1
        return read_training_data(estimator, X, weights, weights, by_columns=True)


def _read_block(gate: _Gate, X: Data, y: Data, sample_weight: Data) -> Block:
    return gate.read(X, y, sample_weight)


def _blank_row(X: Data) -> Data:
    """One row of zeros with the width and the column names of a collection."""
    if isinstance(X, Delayed) or getattr(X, "ndim", 0) != 2:
        raise ValueError(f"X must be a 2-D Dask array or a Dask data frame; got {X!r}.")
    if hasattr(X, "columns"):
        import pandas

        return pandas.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    if np.isnan(X.shape[1]):
        raise ValueError("The number of features of X is unknown. Call X.compute_chunk_sizes().")
    return np.zeros((1, X.shape[1]))


def _rows_of(values: Data, name: str) -> Data:
    """A collection, or an array in memory, that can be cut by rows."""
    if sparse.issparse(values):
        raise ValueError(f"{name} is sparse, which is not supported. Pass {name}.toarray().")
    values = values if is_dask(values) else np.asanyarray(values)
    if getattr(values, "ndim", 0) not in (1, 2):
        raise ValueError(f"{name} must have one entry for each sample; got {values!r}.")
    return values


def read_partitions(estimator: Any, X: Data, y: Data, sample_weight: Data) -> Partitioned:
    """Check and survey the data, and note its features and classes on the estimator."""
    n_jobs = check_n_jobs(estimator.n_jobs)
    fit_intercept = check_flag(estimator.fit_intercept, "fit_intercept")
    validate_data(estimator, _blank_row(X), y, skip_check_array=True)
    if not (sample_weight is None or np.isscalar(sample_weight)):
        sample_weight = _rows_of(sample_weight, "sample_weight")
    if estimator._is_dual and not has_cluster() and unordered_shuffles(X):
        raise ValueError(f"With no cluster, each round would reorder the rows. {PERSIST_FIRST}")
    pieces, n_rounds = align(X, y=_rows_of(y, "y"), sample_weight=sample_weight)
    if not pieces:
        raise ValueError("X has 0 samples, while a minimum of 1 is required.")

    gate = _Gate(_stand_in(estimator, "fit_intercept", "n_features_in_", "feature_names_in_"))
    sent = constant(gate)
    rounds = Rounds([dask.delayed(_read_block)(sent, *piece) for piece in pieces], n_rounds)
    census = rounds.survey(take_census, gate.measure, merge=Census.merge)
    if census.moments is None:
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")

    classes, factors, totals = None, None, np.ones(1)
    if is_classifier(estimator):
        classes, places = read_labels(np.concatenate(census.classes))
        given = np.bincount(places, np.concatenate(census.class_totals)).astype(np.float64)
        weighted = with_class_weights(estimator.class_weight, classes, np.arange(len(given)), given)
        if weighted is None or not weighted.all():
            raise ValueError("On Dask, the total weight of each class must be above zero.")
        estimator.classes_, totals = classes, weighted
        require_two_classes(estimator)
        if estimator.class_weight is not None:
            factors = totals / given
            census = rounds.survey(take_census, gate.measure, classes, factors, merge=Census.merge)

    # Dask runs the partitions side by side, so by default each takes one thread.
    n_threads = 1 if n_jobs is None else count_threads(n_jobs, SMALL_PROBLEM)
    summary = Summary(census.moments, fit_intercept, n_threads)
    rounds.settle(summary.frame(classes, factors), census.occupied)
    return Partitioned(rounds, summary, totals / totals.sum())


def predict_lazily(estimator: Any, method: Callable, X: Data) -> Any:
    """A Dask array of method(estimator, partition), with the row chunks of X."""
    # One row shows the result's type and width, and any mismatch of features, at once.
    empty = method(estimator, _blank_row(X))[:0]
    model = constant(_stand_in(estimator, *PREDICTING))
    chunks = [
        dask.array.from_delayed(
            dask.delayed(_predict)(model, method.__name__, part, empty),
            (length, *empty.shape[1:]),
            meta=empty,
        )
        for part, length in zip(*Pieces.of(X), strict=True)
    ]
    return dask.array.concatenate(chunks, allow_unknown_chunksizes=True)


def score_predictions(estimator: Any, X: Data, y: Data, sample_weight: Data) -> float:
    """The usual score. It gathers the predictions, y and the weights, but not X."""
    predicted, y, sample_weight = gather(X=estimator.predict(X), y=y, sample_weight=sample_weight)
    metric = accuracy_score if is_classifier(estimator) else r2_score
    return metric(y, predicted, sample_weight=sample_weight)


def _predict(model: Any, method: str, X: Data, empty: Any) -> Any:
    return getattr(model, method)(X) if X.shape[0] else empty
