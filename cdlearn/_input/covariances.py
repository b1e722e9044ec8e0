"""Data whose covariance is wanted, and covariance matrices that users have computed."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._types import LARGEST, SINGLE_ROUNDING, Data, Floats
from .containers import as_floats
from .gate import refuse_dask
from .levels import refuse_categories

# A product is cut into blocks of rows of about this much work, so that Ctrl-C is heard between.
BLOCK_WORK, LEAST_ROWS = 2_000_000_000, 128


def read_variables(estimator: Any, X: Data) -> Floats:
    """Dense and finite float64 values, in at least two rows and two columns."""
    refuse_dask(X)
    refuse_categories(X, "which have no covariance")
    limits = {"ensure_min_samples": 2, "ensure_min_features": 2}
    values = as_floats(X, "X", estimator)
    return check_array(values, dtype=np.float64, estimator=estimator, input_name="X", **limits)


def column_means(X: Floats) -> Floats:
    """As a product, which is several times as fast as `mean` on short rows."""
    return np.full(len(X), 1 / len(X)) @ X


def empirical_covariance(X: Floats, assume_centered: bool) -> Floats:
    """With the divisor n. A constant column has a variance of exactly zero."""
    if not assume_centered:
        X = X - X[0]
        X -= column_means(X)
    total, height = np.zeros((X.shape[1],) * 2), max(BLOCK_WORK // X.shape[1] ** 2, LEAST_ROWS)
    with np.errstate(over="ignore", invalid="ignore"):
        for top in range(0, len(X), height):
            total += (block := X[top : top + height]).T @ block
    return total / len(X)


def read_precomputed(S: Floats) -> Floats:
    if S.shape[0] != S.shape[1]:
        raise ValueError(f"A precomputed covariance matrix must be square; got shape {S.shape}.")
    if np.array_equal(S, S.T):
        return np.ascontiguousarray(S)
    deviations = np.sqrt(np.abs(S.diagonal()))
    if np.any(np.abs(S - S.T) > SINGLE_ROUNDING * np.outer(deviations, deviations)):
        raise ValueError("A precomputed covariance matrix must be symmetric.")
    return np.ascontiguousarray(S + S.T) / 2


def require_variance(estimator: Any, S: Floats) -> Floats:
    """S itself, if every variable has a variance whose inverse is of use."""
    variances = S.diagonal()
    if not (is_usable := (variances > 1 / LARGEST) & (variances < LARGEST)).all():
        j = int(np.argmin(is_usable))
        name = getattr(estimator, "feature_names_in_", range(len(S)))[j]
        cure = "Rescale it" if variances[j] else "No precision is best for a constant: drop it"
        cure = "A variance cannot be negative" if variances[j] < 0 else cure
        raise ValueError(f"Column {name!r} has a variance of {variances[j]:g}. {cure}.")
    return S
