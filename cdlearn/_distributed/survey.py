"""The first round: what the client learns of the data. None of it grows with the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import DWARFING_MEAN, SMALLEST_SQUARE, Dataset
from .._data.design import Design, Source
from .._kernels.data.scans import Term, across, inner
from .._kernels.data.storage import from_dense
from .._solvers.least_squares.problem import mean_weight
from .._types import Floats, Mask
from .partition import Block, Frame, stored_rows

# The most features whose Gram matrix is summed for a working set: 200 MB.
LARGEST_WORKING_SET = 5000
# Up to this many features, the dual models too sum a Gram matrix: 8 MB.
NARROW = 1000


class Moments(NamedTuple):
    """Of the columns of X and then the targets: weighted means, and squares about them."""

    n_rows: int
    weight: float
    means: Floats
    squares: Floats
    is_used: Mask
    y_ndim: int

    def merge(self, other: Moments) -> Moments:
        """Chan, Golub and LeVeque's update, under which a constant column keeps zero squares."""
        weight = self.weight + other.weight
        shift, share = other.means - self.means, other.weight / weight
        return Moments(
            self.n_rows + other.n_rows,
            weight,
            self.means + share * shift,
            self.squares + other.squares + self.weight * share * shift**2,
            self.is_used | other.is_used,
            self.y_ndim,
        )


class Census(NamedTuple):
    """For each block, whether it has rows, and its classes with their weights; and the moments."""

    occupied: list[bool]
    classes: list[Any]
    class_totals: list[Floats]
    moments: Moments | None

    def merge(self, other: Census) -> Census:
        first, second = self.moments, other.moments
        return Census(
            self.occupied + other.occupied,
            self.classes + other.classes,
            self.class_totals + other.class_totals,
            first.merge(second) if first and second else first or second,
        )


def take_census(
    block: Block,
    measure: Callable[[Any, Floats], Dataset],
    classes: Any = None,
    class_factors: Floats | None = None,
) -> Census:
    """`measure` is the input gate, for X and its weights."""
    weights, found = block.weights, []
    totals: list[Any] = []
    if block.classes is not None:
        found, totals = [block.classes], [np.bincount(block.y, weights, len(block.classes))]
    if len(weights) == 0:
        return Census([False], found, totals, None)
    if class_factors is not None:
        weights = weights * class_factors[block.places_in(classes)]

    data = measure(block.X, weights)
    unit = mean_weight(data)
    means, squares = [data.offset], [unit * data.columns.squared_norms]
    for column in block.y.reshape(len(weights), -1).T if block.classes is None else ():
        target, mean = data.centre_target(np.ascontiguousarray(column))
        means.append(np.array([mean]))
        squares.append(np.array([inner(target, weights * target)]))
    is_used = across(stored_rows(block.X), None, 1, Term.PATTERN) > 0
    moments = Moments(
        len(weights),
        unit * len(weights),
        np.concatenate(means),
        np.concatenate(squares),
        is_used,
        block.y.ndim,
    )
    return Census([True], found, totals, moments)


@dataclass
class Summary:
    """The whole data, under the names that `Dataset` uses. Weights are rescaled to a mean of one.

    `columns` is a design with no rows, which knows the norms of the centred columns.
    """

    moments: Moments
    fit_intercept: bool
    n_threads: int

    def __post_init__(self) -> None:
        moments, p = self.moments, len(self.moments.is_used)
        self.n_samples, self.n_features = moments.n_rows, p
        self.mean_weight = moments.weight / moments.n_rows
        squares = moments.squares / self.mean_weight
        self.offset, self.target_means = moments.means[:p], moments.means[p:]
        self.target_norms = np.sqrt(squares[p:])
        source = Source(from_dense(np.empty((0, p))), True, None, 1)
        source.gram_capacity = LARGEST_WORKING_SET
        self.columns = Design(source, np.where(squares < SMALLEST_SQUARE, 0.0, squares)[:p], None)

    @property
    def is_narrow(self) -> bool:
        return self.n_features <= NARROW

    def frame(self, classes: Any, class_factors: Floats | None) -> Frame:
        is_dwarfed = self.n_samples * self.offset**2 > DWARFING_MEAN**2 * self.columns.squared_norms
        return Frame(
            self.offset,
            np.flatnonzero(is_dwarfed),
            self.target_means,
            self.mean_weight,
            classes,
            class_factors,
            self.n_threads,
        )

    def intercept(self, coef: Floats, centred_intercept: float) -> float:
        return centred_intercept - inner(self.offset, coef) if self.fit_intercept else 0.0

    def require_no_underflow(self, columns: Mask | bool = True) -> None:
        tiny = columns & self.moments.is_used & (self.columns.squared_norms == 0)
        tiny &= self.offset**2 < SMALLEST_SQUARE
        if tiny.any():
            raise ValueError(
                f"Feature {np.argmax(tiny)} of X is so small that its squares underflow. "
                "Rescale it."
            )
