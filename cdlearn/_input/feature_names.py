"""The number and the names of the features, which scikit-learn records and checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from .._types import Data
from .encoding import Encoding
from .frames import column_names, is_pandas

# What an estimator knows of the X that it was fitted on: as in scikit-learn, and in all.
SKLEARN_FEATURES = ("n_features_in_", "feature_names_in_")
FEATURES = (*SKLEARN_FEATURES, "coef_names_", "_encoding")
# Until 1.9, scikit-learn read names through the interchange protocol, which polars 2 has dropped.
NEEDS_INTERCHANGE = sklearn.__version__.startswith(("1.6.", "1.7.", "1.8."))


@dataclass
class _Header:
    """As much of that protocol as gives a frame's shape and names."""

    shape: tuple[int, ...]
    names: list

    def __dataframe__(self) -> _Header:
        return self

    def column_names(self) -> list:
        return self.names


def _plain_features(X: Data) -> tuple[int, list] | None:
    """X's width and names, where scikit-learn would find only that, in a third of a small fit."""
    if type(X) is np.ndarray or sparse.issparse(X):
        return (X.shape[1], []) if X.ndim == 2 else None
    if is_pandas(X) and X.ndim == 2 and X.columns.is_unique:
        names = X.columns.tolist()
        return (len(names), names) if set(map(type, names)) == {str} else None
    return None


def as_made(estimator: Any) -> Any:
    """The estimator that messages name: this one, or the drop-in for which it is working."""
    return getattr(estimator, "_drop_in", None) or estimator


def shown_name(estimator: Any) -> str:
    return type(as_made(estimator)).__name__


def check_features(estimator: Any, X: Data, y: Data = "no_validation", *, reset: bool) -> None:
    """Record X's features on the estimator, or else compare them with those that it has."""
    plain = _plain_features(X) if y is not None else None
    if plain and reset:
        vars(estimator).pop("feature_names_in_", None)
        estimator.n_features_in_, names = plain
        if names:
            estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    known = getattr(estimator, "feature_names_in_", ())
    if plain == (getattr(estimator, "n_features_in_", None), list(known)):
        return
    if NEEDS_INTERCHANGE and (header := column_names(X)):
        X = _Header(X.shape, header)
    if (y is None or not reset) and as_made(estimator) is not estimator:
        # Nothing will be recorded, and scikit-learn's messages name the class that they are given.
        native, estimator = estimator, clone(as_made(estimator))
        copy_features(native, estimator, SKLEARN_FEATURES)
    validate_data(estimator, X, y, skip_check_array=True, reset=reset)


def note_features(estimator: Any, X: Data, y: Data, encoding: Encoding | None = None) -> None:
    """Record X's features, their levels and the names of their coefficients."""
    own, saved = vars(estimator), encoding._asdict() if encoding else None
    if own.get("_encoding") != saved:
        # The old coefficients belong to other levels, and are no place for a warm start.
        own.pop("coef_", None)
    for name in FEATURES:
        own.pop(name, None)
    check_features(estimator, X, y, reset=True)
    if encoding:
        own.update(_encoding=saved, coef_names_=np.array(encoding.coef_names, dtype=object))
    elif "feature_names_in_" in own:
        own["coef_names_"] = own["feature_names_in_"].copy()


def copy_features(source: Any, target: Any, names: tuple[str, ...] = FEATURES) -> None:
    """Make the target describe the X that the source was fitted on."""
    for name in names:
        vars(target).pop(name, None)
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))
