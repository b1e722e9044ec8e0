"""X for a loss that ignores a shift within each group of rows, as Cox's does within a stratum.

If a column varies far more between the groups than within them, the part that matters is lost in
the rounding of the Hessian and of the gap. Such a column is shifted, group by group, in a copy.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Floats, Indices
from .dataset import Dataset
from .kinds import as_scipy, stored_rows

# A column is shifted if the share of its norm that lies within the groups is between these.
# Below the first, it is constant in each group but for rounding.
LEAST_SHARE, MOST_SHARE = 1e-13, 1e-4


def shifted_within(data: Dataset, groups: Indices) -> Dataset:
    """The data itself, unless a column needs a shift. The loss ignores the rows of group 0."""
    if groups.min() == groups.max():
        return data
    norms, columns = data.columns.norms, {}
    # One product with noise that sums to zero in each group estimates all the norms within groups.
    noise = np.random.default_rng(0).uniform(-1, 1, len(groups)) * (groups > 0)
    noise -= (np.bincount(groups, noise) / np.maximum(np.bincount(groups), 1))[groups]
    within = np.abs(data.columns.products(noise))
    is_suspect = (LEAST_SHARE * norms < within) & (within < MOST_SHARE * norms)
    for j in np.flatnonzero(is_suspect).tolist():
        column = _shifted(data.column(j), groups)
        if np.linalg.norm(column) < 10 * MOST_SHARE * norms[j]:
            columns[j] = column
    return _with_columns(data, columns) if columns else data


def _shifted(column: Floats, groups: Indices) -> Floats:
    """Less the point of each group's range that is nearest to zero, so that zeros stay zeros."""
    lows, highs = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(lows, groups, column)
    np.maximum.at(highs, groups, column)
    return np.where(groups > 0, column - np.clip(0, lows[groups], highs[groups]), 0.0)


def _with_columns(data: Dataset, columns: dict[int, Floats]) -> Dataset:
    source, ids = data.columns.source, list(columns)
    values = np.column_stack(list(columns.values()))
    if source.has_gaps:
        order = np.arange(data.n_features)
        order[ids] = data.n_features + np.arange(len(ids))
        parts = as_scipy(source.stored, not source.transposed), sparse.csr_matrix(values)
        X = sparse.hstack(parts, format="csr")[:, order].sorted_indices()
    else:
        X = np.array(source.fetch(range(data.n_features), range(data.n_samples)).T, order="C")
        X[:, ids] = values
    rest = data.sample_weight, data.fit_intercept, data.n_threads
    shifted = Dataset(stored_rows(X), False, *rest, cache_bytes=data.cache_bytes)
    shifted.column_names, shifted.groups = data.column_names, data.groups
    return shifted
