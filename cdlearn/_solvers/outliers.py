"""Scales that a few outliers or heavy rows cannot inflate."""

from __future__ import annotations

import numpy as np

from .._data.dataset import Dataset
from .._kernels.data.scans import inner
from .._types import Floats


def typical_size(values: Floats) -> float:
    """The median magnitude of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.partition(sizes, k := (len(sizes) - 1) // 2)[k]) if len(sizes) else 0.0


def typical_share(residual: Floats, weights: Floats, degree: int) -> float:
    """The typical row's part in sum(weights * |residual|**degree), over the mean row's."""
    sizes = np.abs(residual) * weights ** (1 / degree)
    if (largest := sizes.max()) == 0:
        return 1.0
    return min(
        float((typical_size(sizes) / largest) ** degree / np.mean((sizes / largest) ** degree)), 1.0
    )


def baseline_shares(data: Dataset, y: Floats, degree: int) -> tuple[float, float]:
    """Roughly the shares of the zero model's loss that are typical, and that X might explain.

    The first is tiny if a few rows hold nearly all of that loss. The second is tiny only if,
    moreover, no feature correlates with them.
    """
    weights, columns = np.ones(len(y)) if data.weights is None else data.weights, data.columns
    if data.fit_intercept:
        order = np.argsort(y)
        y = y - y[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    y = np.where(weights > 0, y, 0.0)
    y = y / (np.abs(y).max() or 1.0)
    slopes = y * np.abs(y) ** max(degree - 2, 0)
    lengths = columns.norms * np.sqrt(inner(weights * slopes, slopes))
    cosines = columns.products(weights * slopes) / np.where(lengths > 0, lengths, np.inf)
    typical = typical_share(y, weights, degree)
    return typical, max(typical, float(np.max(cosines**2)))
