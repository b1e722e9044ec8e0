"""The rows of a cross-validation's folds."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.model_selection import KFold, PredefinedSplit, StratifiedKFold, check_cv
from sklearn.utils import check_random_state, get_tags

from .._data.coded import CodedMatrix
from .._input.frames import is_frame, take_rows
from .._input.parameters import check_integer
from .._types import Data, Indices

N_FOLDS = 5
# Non-zero counts are spread over the folds, as events are, if each fold would get fewer than this.
FEW_EVENTS = 5


def rows_of(values: Data, rows: Indices) -> Data:
    """Some rows of an array, a checked sparse matrix or a data frame, in the same layout."""
    if values is None or np.isscalar(values):
        return values
    if is_frame(values):
        # pandas cannot take rows in a foreign byte order, and NumPy can.
        with suppress(ValueError):
            return take_rows(values, rows)
    if sparse.issparse(values) or isinstance(values, CodedMatrix):
        return values[rows]
    if isinstance(values, list) and isinstance(values[0], tuple):
        # In an array, the fields of an outcome (event, time) would lose their types.
        return [values[row] for row in rows]
    values = np.asarray(values)
    if values.ndim == 2 and values.flags.f_contiguous:
        return values.T.take(rows, axis=1).T
    return values[rows]


def make_splits(
    cv: Any, random_state: Any, model: Any, X: Data, y: Data, target: Data, metadata: dict[str, Any]
) -> list[tuple[Indices, Indices]]:
    """The folds of a search, given y and the `target` that the model has read from it.

    None or a count shuffles the rows, and spreads each class, or the events, over the folds.
    """
    n = len(target)
    if not (cv is None or isinstance(cv, Number)):
        return _read_splits(check_cv(cv).split(X, y, **metadata), n)
    if "groups" in metadata:
        raise ValueError(f"cv={cv} would ignore groups. Give a splitter such as GroupKFold as cv.")
    n_folds = N_FOLDS if cv is None else check_integer(cv, "cv, as a count of folds,", 2)
    labels = _kinds_of_row(model, target, n_folds)
    if labels is None or n < n_folds:
        splitter = KFold(n_folds, shuffle=True, random_state=random_state)
    elif np.unique(labels, return_counts=True)[1].min() >= n_folds:
        splitter = StratifiedKFold(n_folds, shuffle=True, random_state=random_state)
    else:
        # StratifiedKFold objects to a label with fewer rows than folds. Deal the rows out in turn.
        shuffled = check_random_state(random_state).permutation(n)
        turns = np.argsort(shuffled[np.argsort(labels[shuffled], kind="stable")])
        splitter = PredefinedSplit(turns % n_folds)
    return list(splitter.split(np.empty((n, 0)), labels))


def _kinds_of_row(model: Any, target: Data, n_folds: int) -> Data:
    """A label for each row, of which every fold needs its share; or None."""
    if is_classifier(model):
        return target
    if target.dtype.names:
        return target["event"]
    if getattr(model, "family", None) == "binomial" and target.mean() > 0.5:
        # Here it is the failures that may be few.
        target = 1 - target
    is_rare = np.count_nonzero(target) < min(FEW_EVENTS * n_folds, len(target) / 2)
    if is_rare and get_tags(model).target_tags.positive_only:
        return target.reshape(len(target), -1).any(axis=1)
    return None


def _read_splits(
    splits: Iterable[tuple[Any, Any]], n_samples: int
) -> list[tuple[Indices, Indices]]:
    """A splitter's pairs of indices or masks, as row numbers."""
    every = np.arange(n_samples, dtype=np.intp)
    try:
        pairs = [(every[np.asarray(train)], every[np.asarray(test)]) for train, test in splits]
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not index the rows of X: {error}.") from error
    if not pairs or not all(len(train) and len(test) for train, test in pairs):
        raise ValueError("cv gave no split, or one with no training or no test rows.")
    return pairs
