"""Dask collections through the input gate, one partition at a time, on the workers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from ..._distributed.partition import Block
from ..._distributed.rounds import Rounds, active_client, constant
from ..._distributed.summary import Statistics
from ..._types import Data
from ..containers import column_of
from ..encoding import encoding_of
from ..feature_names import FEATURES, note_features
from ..gate import read_offset, read_targets, read_test_data, read_training_data
from ..levels import refuse_categories
from ..parameters import check_weights
from .order import PERSIST_FIRST
from .partitions import Partitions, align

# The parameters that say what a model's loss and its link are.
LOSS = (
    "family",
    "link",
    "theta",
    "power",
    "delta",
    "multi_class",
    "fit_intercept",
    "offset_column",
)
# What a kernel model needs to predict.
DUALS = ("_kernel_fields", "dual_coef_", "support_", "support_vectors_", "_support_classes")


def light_copy(estimator: Any, *names: str) -> Any:
    """An estimator of the same class with only these attributes, to send to the workers."""
    other = object.__new__(type(estimator))
    vars(other).update({name: vars(estimator)[name] for name in names if name in vars(estimator)})
    return other


def _blank_row(X: Data) -> Data:
    """One row of zeros with the width and the column names of a collection."""
    if isinstance(X, Delayed) or getattr(X, "ndim", 0) != 2:
        raise ValueError(f"X must be a 2-D Dask array or a Dask data frame; got {X!r}.")
    if hasattr(type(X), "columns"):
        import pandas

        return pandas.DataFrame(np.zeros((1, len(X.columns))), columns=X.columns)
    if np.isnan(X.shape[1]):
        raise ValueError("The number of features of X is unknown. Call X.compute_chunk_sizes().")
    return np.zeros((1, X.shape[1]))


def _read_block(
    estimator: Any, read_labels: Callable | None, X: Data, y: Data, weights: Data, offset: Data
) -> Block:
    """The input gate for one partition. `read_labels` is None for a regressor."""
    refuse_categories(X, "which a fit on Dask does not take")
    X = read_test_data(estimator, X)
    n_rows = X.shape[0]
    classes, y = read_labels(y) if read_labels else (None, read_targets(estimator, y, n_rows))
    if np.ndim(weights) == 0:
        weights = np.full(n_rows, 1.0 if weights is None else weights)
    weights = check_weights(weights, "sample_weight", n_rows, "sample")
    X = X.tocsr() if sparse.issparse(X) else np.require(X, requirements=("C", "A", "E"))
    if (j := estimator._offset_index) is not None:
        offset = column_of(X, j)
    offset = None if offset is None else read_offset(offset, n_rows)
    if hasattr(estimator, "_read_partition"):
        y, offset = estimator._read_partition(y, weights, offset)
    return Block(X, y, weights, classes, offset).without_weightless_rows()


def _measure_block(block: Block, estimator: Any) -> Statistics:
    if not len(weights := block.weights):
        return Statistics.of(block, None)
    # The gate writes to the estimator, which other tasks may share.
    estimator = light_copy(estimator, "fit_intercept")
    estimator.n_jobs = 1
    data = read_training_data(estimator, block.X, weights, weights, by_columns=True)
    return Statistics.of(block, data)


def read_partitions(
    estimator: Any,
    X: Data,
    y: Data,
    sample_weight: Data,
    offset: Data,
    read_labels: Callable | None,
) -> Rounds:
    """The checked rows of each partition. X's width and names are noted on the estimator."""
    note_features(estimator, _blank_row(X), y)
    # A wrong offset_column is refused before any partition is read.
    _ = estimator._offset_index
    if np.isscalar(y):
        raise ValueError(f"y must have one entry for each sample; got {y!r}.")
    if estimator._is_dual and not active_client() and Partitions.of(X).may_reorder:
        raise ValueError(
            "With no cluster, X is computed again in each round, and its rows could then come "
            f"in another order than their dual variables. {PERSIST_FIRST}"
        )
    partitions, n_rounds = align(X, y=y, sample_weight=sample_weight, offset=offset)
    if not partitions:
        raise ValueError("X has 0 samples, while a minimum of 1 is required.")
    model, read = constant(light_copy(estimator, *FEATURES, *LOSS)), dask.delayed(_read_block)
    return Rounds([read(model, read_labels, *rows) for rows in partitions], n_rounds)


def measure_partitions(estimator: Any, rounds: Rounds) -> Statistics:
    """One round, which raises any error in the data."""
    model = light_copy(estimator, "fit_intercept")
    statistics = rounds.over_blocks(_measure_block, model, merge=Statistics.merge)
    if statistics.n_rows == 0:
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return statistics


def map_model(estimator: Any, method: Callable, X: Data, **per_row: Data) -> Any:
    """A Dask array of method(estimator, partition, **its rows of the others), chunked as X."""
    if encoding_of(estimator):
        raise ValueError(
            "A model with categories cannot predict on a Dask collection. Pass X.compute(), or "
            "call X.map_partitions(model.predict, meta=(None, float))."
        )
    # One row shows the result's type and width, and any mismatch of features, at once.
    empty = _dense(method(estimator, _blank_row(X), **dict.fromkeys(per_row, 0.0)))[:0]
    names = ["coef_", "intercept_", "classes_", "_needs_offset", "_label_format", "_is_pairwise"]
    names += [*LOSS, *FEATURES, *(DUALS if "_kernel_fields" in vars(estimator) else ())]
    # The methods of a user's subclass may read any attribute.
    is_ours = type(estimator).__module__.partition(".")[0] == "cdlearn"
    model = constant(light_copy(estimator, *(names if is_ours else vars(estimator))))
    parts, lengths = Partitions.of(X)
    rows = [(part,) for part in parts]
    if per_row:
        # This leaves out the partitions that are empty.
        rows, is_known = align(X, **per_row)[0], not np.isnan(lengths).any()
        lengths = [n for n in lengths if n] if is_known else [np.nan] * len(rows)
    apply = dask.delayed(partial(_apply, method, empty, tuple(per_row)), pure=False)
    chunks = [
        dask.array.from_delayed(apply(model, *row), (length, *empty.shape[1:]), meta=empty)
        for row, length in zip(rows, lengths, strict=True)
    ]
    return dask.array.concatenate(chunks, allow_unknown_chunksizes=True)


def _apply(method: Callable, empty: Any, names: tuple, model: Any, X: Data, *others: Data) -> Any:
    per_row = dict(zip(names, others, strict=True))
    return _dense(method(model, X, **per_row)) if X.shape[0] else empty


def _dense(predictions: Any) -> Any:
    return predictions.toarray() if sparse.issparse(predictions) else np.asarray(predictions)
