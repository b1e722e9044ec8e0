"""`_solvers/outliers.py` from rounds. A median is the median of the partitions' medians."""

from __future__ import annotations

from operator import add

import numpy as np

from .._kernels.data.scans import inner
from .._solvers.outliers import (
    SWAMPING,
    row_sizes,
    shares_from_sums,
    swamping_row,
    typical_size,
    weighted_median,
)
from .._types import Floats
from .partition import Block, Partition
from .rounds import Rounds


def _median(part: Partition, k: int) -> list[tuple[float, float]]:
    return [(weighted_median(part.target(k), part.weights), part.weights.sum())]


def median(rounds: Rounds, k: int) -> float:
    """Of target k, as the partitions have centred it."""
    return weighted_median(*np.transpose(rounds.sum(_median, k)))


def _sizes(part: Partition, k: int, centre: float, degree: float) -> list[tuple[float, ...]]:
    sizes = row_sizes(part.target(k) - centre, part.weights, degree)
    return [(typical_size(sizes), int(np.count_nonzero(sizes)), sizes.max())]


def sizes(rounds: Rounds, k: int, centre: float = 0.0, degree: float = np.inf) -> Floats:
    """The typical and the largest of the `row_sizes` of target k. By default, weights are moot."""
    typical, counts, largest = np.transpose(rounds.sum(_sizes, k, centre, degree))
    return np.array([weighted_median(typical, counts), largest.max()])


def _sums(part: Partition, k: int, centre: float, degree: int, largest: float) -> Floats:
    y = (part.target(k) - centre) / largest
    powers = np.sum(row_sizes(y, part.weights, degree) ** degree)
    return np.append(part.combine(part.weights * y), [inner(part.weights * y, y), powers])


def baseline_shares(
    rounds: Rounds, norms: Floats, n_samples: int, has_intercept: bool, k: int, degree: int
) -> tuple[float, float]:
    """Those of target or class k, for a `degree` of at most two."""
    centre = median(rounds, k) if has_intercept else 0.0
    typical, largest = sizes(rounds, k, centre, degree)
    if largest == 0:
        return 1.0, 1.0
    sums = rounds.sum(_sums, k, centre, degree, largest)
    share = (typical / largest) ** degree / (sums[-1] / n_samples)
    return shares_from_sums(share, sums[:-2], norms * np.sqrt(sums[-2]))


def _swamping(block: Block, squared_norms: Floats, coefs: Floats, unit: float) -> list[int | None]:
    return [swamping_row(squared_norms, lambda rows: block.X @ rows.T, coefs, unit)]


def swamping_place(rounds: Rounds, squared_norms: Floats, coefs: Floats, unit: float) -> str | None:
    """Where a `swamping_row` lies. It takes a round if some column is huge."""
    if not squared_norms.max() > SWAMPING**2:
        return None
    rows = rounds.over_blocks(_swamping, squared_norms, coefs, unit, merge=add)
    return next((f"{row} of a partition" for row in rows if row is not None), None)
