"""Scales that a few outliers or heavy rows cannot inflate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._data.dataset import Dataset
from .._kernels.data.scans import inner
from .._types import NEGLIGIBLE, Floats

# Beside an entry this many times the typical one, the others keep about five digits in a sum.
SWAMPING = 1e11
# Only this many of the longest columns are searched for such entries.
MOST_SUSPECTS = 10
SWAMPED = (
    "Row {} is so huge that rounding hides the other rows, and the model may be wrong. If it "
    "holds a code for missing values, drop it."
)


def typical_size(values: Floats) -> float:
    """The median magnitude of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.partition(sizes, k := (len(sizes) - 1) // 2)[k]) if len(sizes) else 0.0


def swamping_row(
    squared_norms: Floats, scores: Callable[[Floats], Floats], coefs: Floats, unit: float
) -> int | None:
    """A row that is huge in several columns, if the model tells none of the other rows apart.

    Such columns look parallel, and no certificate can tell. `scores(coefs)` is X @ coefs.T for X
    as it was given, since centring loses the other rows. `unit` is the spread of y.
    """
    suspects = np.argsort(-squared_norms)[:MOST_SUSPECTS]
    sizes = np.abs(scores(1.0 * (suspects[:, None] == np.arange(len(squared_norms))))).T
    rows = [each.argmax() for each in sizes if each.max() > SWAMPING * typical_size(each)]
    row = next((int(row) for row in rows if rows.count(row) > 1), None)
    return row if row is not None and typical_size(scores(coefs)) < NEGLIGIBLE * unit else None


def weighted_median(values: Floats, weights: Floats) -> float:
    if weights.min() == weights.max():
        return float(np.sort(values)[(len(values) - 1) // 2])
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def row_sizes(residual: Floats, weights: Floats, degree: float) -> Floats:
    """The roots of the terms of sum(weights * |residual|**degree)."""
    return np.abs(residual) * weights ** (1 / degree)


def typical_share(residual: Floats, weights: Floats, degree: int) -> float:
    """The typical row's part in sum(weights * |residual|**degree), over the mean row's."""
    sizes = row_sizes(residual, weights, degree)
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
        y = y - weighted_median(y, weights)
    y = np.where(weights > 0, y, 0.0)
    y = y / (np.abs(y).max() or 1.0)
    slopes = y * np.abs(y) ** max(degree - 2, 0)
    lengths = columns.norms * np.sqrt(inner(weights * slopes, slopes))
    products = columns.products(weights * slopes)
    return shares_from_sums(typical_share(y, weights, degree), products, lengths)


def shares_from_sums(typical: float, products: Floats, lengths: Floats) -> tuple[float, float]:
    """Each column has a product with the zero model's slopes, and a product of their lengths."""
    typical, cosines = min(typical, 1.0), products / np.where(lengths > 0, lengths, np.inf)
    return typical, max(typical, float(np.max(cosines**2)))
