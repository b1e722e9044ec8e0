"""The number and the names of the features, which scikit-learn records and checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sklearn
from sklearn.utils.validation import validate_data

from .._types import Data
from .frames import column_names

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


def check_features(estimator: Any, X: Data, y: Data = "no_validation", *, reset: bool) -> None:
    """Record X's features on the estimator, or else compare them with those that it has."""
    if NEEDS_INTERCHANGE and (names := column_names(X)):
        X = _Header(X.shape, names)
    validate_data(estimator, X, y, skip_check_array=True, reset=reset)
