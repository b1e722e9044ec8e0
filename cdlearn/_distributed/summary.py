"""The first round: what the client learns of the data. None of it grows with the rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import DWARFING_MEAN, ROUNDING_SPREAD, SMALLEST_SQUARE, Dataset
from .._data.design import Design
from .._data.kinds import kind_of, stored_rows
from .._kernels.data.scans import Term, across, inner
from .._solvers.least_squares.problem import mean_weight
from .._types import Floats, Mask
from .outliers import baseline_shares
from .partition import Block, Normalisation
from .rounds import Rounds

# The most features whose Gram matrix is summed for a working set: 200 MB.
LARGEST_WORKING_SET = 5000
# Up to this many features, the dual models too sum a Gram matrix: 8 MB.
NARROW = 1000


class Statistics(NamedTuple):
    """For each block, whether it has rows, and its classes with their weights.

    The weighted `means`, and `squares` about them, are of the columns of X and then the targets.
    A column is constant but for rounding if its `lowest` possible value is at most its `highest`.
    """

    has_rows: list[bool]
    classes: list[Any]
    class_weights: list[Floats]
    y_ndim: int
    n_rows: int = 0
    weight: float = 0.0
    means: Any = 0.0
    squares: Any = 0.0
    is_used: Any = False
    lowest: Any = -np.inf
    highest: Any = np.inf

    @classmethod
    def of(cls, block: Block, data: Dataset | None) -> Statistics:
        """`data` is the block's X and weights, or None if it has no rows."""
        weights, n_rows = block.weights, len(block.weights)
        # A regressor's rows count as one class.
        classes, totals = np.zeros(1), np.array([weights.sum()])
        if block.classes is not None:
            classes, totals = block.classes, np.bincount(block.y, weights, len(block.classes))
        labels = [n_rows > 0], [classes], [totals], block.y.ndim
        if data is None:
            return cls(*labels)
        unit = mean_weight(data)
        means, squares = data.offset, unit * data.columns.squared_norms
        for column in block.y.reshape(n_rows, -1).T if block.classes is None else ():
            y, mean = data.centre_target(np.ascontiguousarray(column))
            means, squares = np.append(means, mean), np.append(squares, inner(y, weights * y))
        is_used = across(stored_rows(block.X), None, 1, Term.PATTERN) > 0
        noise = 2 * ROUNDING_SPREAD[block.X.dtype.itemsize] * np.abs(data.offset)
        noise[data.columns.squared_norms > 0] = -np.inf
        constants = data.offset - noise, data.offset + noise
        return cls(*labels, n_rows, unit * n_rows, means, squares, is_used, *constants)

    def merge(self, other: Statistics) -> Statistics:
        """Chan, Golub and LeVeque's update, under which a constant column keeps zero squares."""
        weight = self.weight + other.weight
        shift, share = other.means - self.means, other.weight / (weight or 1.0)
        return Statistics(
            self.has_rows + other.has_rows,
            self.classes + other.classes,
            self.class_weights + other.class_weights,
            self.y_ndim,
            self.n_rows + other.n_rows,
            weight,
            self.means + share * shift,
            self.squares + other.squares + self.weight * share * shift * shift,
            self.is_used | other.is_used,
            np.maximum(self.lowest, other.lowest),
            np.minimum(self.highest, other.highest),
        )

    def class_totals(self) -> tuple[Any, Floats]:
        """The sorted classes of all blocks, and the weight of each."""
        classes, places = np.unique(np.concatenate(self.classes), return_inverse=True)
        return classes, np.bincount(places, np.concatenate(self.class_weights)).astype(np.float64)


class Summary:
    """The whole data, under the names that `Dataset` uses. Weights are rescaled to a mean of one.

    `columns` is a design with no rows, which knows the norms of the centred columns.
    """

    column_names: list | None = None

    def __init__(
        self, totals: Statistics, rounds: Rounds, fit_intercept: bool, n_threads: int
    ) -> None:
        self._rounds, self.fit_intercept, self.n_threads = rounds, fit_intercept, n_threads
        self._classes, class_weights = totals.class_totals()
        self.class_shares = class_weights / class_weights.sum()
        self._is_used, self.y_ndim, p = totals.is_used, totals.y_ndim, len(totals.is_used)
        self.n_samples, self.n_features, self.is_narrow = totals.n_rows, p, p <= NARROW
        self.mean_weight = totals.weight / totals.n_rows
        squares = totals.squares / self.mean_weight
        self.offset, self.target_means = totals.means[:p], totals.means[p:]
        self.target_norms = np.sqrt(squares[p:])
        no_rows = stored_rows(np.empty((0, p)))
        source = kind_of(no_rows)(no_rows, True, None, 1)
        source.gram_capacity = LARGEST_WORKING_SET
        is_empty = (squares[:p] < SMALLEST_SQUARE) | (totals.lowest <= totals.highest)
        self.columns = Design(source, np.where(is_empty, 0.0, squares[:p]), None)

    @property
    def deviations(self) -> Floats:
        """These need an intercept, without which the partitions are not centred."""
        return self.columns.norms / np.sqrt(self.n_samples)

    def normalisation(self) -> Normalisation:
        spreads = DWARFING_MEAN**2 * self.columns.squared_norms
        explicit = np.flatnonzero(self.n_samples * self.offset**2 > spreads)
        return Normalisation(
            self.offset,
            explicit,
            self.target_means,
            self.mean_weight,
            self._classes,
            self.n_threads,
        )

    def intercept(self, coef: Floats, centred_intercept: float) -> float:
        return centred_intercept - inner(self.offset, coef) if self.fit_intercept else 0.0

    def baseline_shares(self, k: int, degree: int) -> tuple[float, float]:
        """It takes three rounds, which only a fit that ends at the rounding floor spends."""
        norms, n = self.columns.norms, self.n_samples
        return baseline_shares(self._rounds, norms, n, self.fit_intercept, k, degree)

    def require_no_underflow(self, columns: Mask | bool = True) -> None:
        tiny = columns & self._is_used & (self.columns.squared_norms == 0)
        tiny &= self.offset**2 < SMALLEST_SQUARE
        if tiny.any():
            name = (self.column_names or range(self.n_features))[int(np.argmax(tiny))]
            raise ValueError(
                f"Feature {name!r} of X is so small that its squares underflow. Rescale it."
            )
