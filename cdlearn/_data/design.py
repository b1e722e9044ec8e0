"""The matrix A of a problem, as a list of vectors: the columns of X, or its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._caching import cached_property
from .._kernels.costs import LINE
from .._kernels.data.block_products import as_block
from .._kernels.data.scans import Term, across, inner
from .._kernels.data.storage import Vectors
from .._kernels.linalg.products import add_product
from .._types import EPSILON, Floats, Indices
from .source import Source

# The bytes in a row of a block. An odd number of cache lines spreads the rows over the cache.
BLOCK_BYTES = 31 * LINE
# A narrower block, which follows the edge of a triangle more closely.
COMBINED_AT_ONCE = 64


@dataclass(frozen=True)
class Centring:
    """The term in A_i = S_i - multiple[i] * direction, described in `_kernels.data.storage`.

    A `measured_overlap` of None says that the direction is ones, and the A_i are orthogonal to it.
    """

    multiple: Floats
    measured_overlap: Floats | None
    given_direction: Floats | int
    direction_square: float

    @cached_property
    def direction(self) -> Floats:
        """A count stands for so many ones, which the compiled driver never needs."""
        given = self.given_direction
        return np.ones(given) if isinstance(given, int) else given

    @cached_property
    def overlap(self) -> Floats:
        measured = self.measured_overlap
        return self.direction_square * self.multiple if measured is None else measured

    def take(self, chosen: Indices) -> Centring:
        overlap = None if self.measured_overlap is None else self.overlap[chosen]
        return Centring(self.multiple[chosen], overlap, self.given_direction, self.direction_square)

    def centre_gram(self, gram: Floats, first: int = 0) -> None:
        """Turn the S_i's Gram matrix into the A_i's, from this row on."""
        beyond = self.overlap - self.direction_square * self.multiple
        left = np.array([self.multiple[first:], self.overlap[first:]]).T
        add_product(gram[first:], -1, left, np.array([beyond, self.multiple]), 1)


class Residual:
    """Names for the parts of the array in which a sweep maintains Ax - b = s - drift * direction.

    `weighted` is a view of metric * s, and `overlap` is <direction, Ax - b>.
    """

    def __init__(self, array: Floats) -> None:
        self.array, self.weighted = array, array[:-2]

    @property
    def drift(self) -> float:
        return self.array[-2]

    @property
    def overlap(self) -> float:
        return self.array[-1]

    @overlap.setter
    def overlap(self, value: float) -> None:
        self.array[-1] = value


@dataclass(frozen=True)
class Design:
    """Vectors A_i, with their `squared_norms`: exactly zero for an empty one.

    `ids` says which of the source's vectors they are; None means all.
    """

    source: Source
    squared_norms: Floats
    centring: Centring | None
    ids: Indices | None = None

    def __len__(self) -> int:
        return len(self.squared_norms)

    @property
    def length(self) -> int:
        stored = self.source.stored
        return stored.n_vectors if self.source.transposed else stored.length

    @property
    def n_threads(self) -> int:
        return self.source.n_threads

    @property
    def n_entries(self) -> int:
        """How many values a pass over the vectors reads."""
        return self.source.n_entries(self) if self.source.has_gaps else len(self) * self.length

    @property
    def n_indexed(self) -> int:
        """How many of those are reached through an index."""
        return self.source.has_gaps * self.n_entries

    @cached_property
    def norms(self) -> Floats:
        return np.sqrt(self.squared_norms)

    @cached_property
    def source_ids(self) -> Indices:
        """`ids`, as an array even if it is all of them."""
        return np.arange(len(self), dtype=np.intp) if self.ids is None else self.ids

    @cached_property
    def vectors(self) -> Vectors:
        """The A_i for a kernel: in place if they are stored as vectors, else copied."""
        source, centring = self.source, self.centring
        is_whole = self.ids is None and not source.transposed
        stored = source.stored if is_whole else source.vectors(self.source_ids)
        if centring is None:
            return stored.replace(metric=source.metric)
        return stored.replace(
            metric=source.metric,
            multiple=centring.multiple,
            overlap=centring.overlap,
            direction_square=centring.direction_square,
        )

    def weighted_squares(self, weights: Floats) -> Floats:
        """The squared norms of the S_i, with these weights in place of the metric."""
        return self.source.weighted_squares(self, weights)

    def position_sums(self, weights: Floats | None, term: Term) -> Floats:
        """For each position, the sum of a term of the S_i, which have these weights."""
        return across(self.vectors, weights, self.n_threads, term)

    def take(self, chosen: Indices) -> Design:
        """A view of the chosen vectors."""
        centring = self.centring and self.centring.take(chosen)
        ids = chosen if self.ids is None else self.ids[chosen]
        return Design(self.source, self.squared_norms[chosen], centring, ids)

    def reweighted(self, metric: Floats, is_centred: bool) -> Design:
        """The same columns in another metric, centred in that to eliminate an intercept."""
        source = self.source.over(self.vectors.replace(multiple=None, overlap=None), metric)
        return Design(source, self.squared_norms, None).in_metric(metric, is_centred)

    def in_metric(self, metric: Floats, is_centred: bool) -> Design:
        """As `reweighted`, for all of a source's vectors, in the layout that they have."""
        source = self.source.afresh(metric=metric)
        sums, squares = source.sums(metric, Term.MOMENTS).T.copy()
        centring = None
        if is_centred:
            total = float(metric.sum())
            centring = Centring(sums / total, sums, np.ones(len(metric)), total)
            squares = np.maximum(squares - sums * centring.multiple, 64 * EPSILON * squares)
        return Design(source, np.where(self.squared_norms > 0, squares, 0.0), centring)

    def products(self, v: Floats) -> Floats:
        """A_i @ v for each i. The metric is not applied."""
        products = self.source.products(self, v)
        if self.centring is not None:
            products -= inner(self.centring.direction, v) * self.centring.multiple
        return products

    def combine(self, x: Floats) -> Floats:
        """sum(x[i] * A_i)"""
        total = self.source.combine(self, x)
        if self.centring is not None:
            total -= inner(self.centring.multiple, x) * self.centring.direction
        return total

    def block_products(self, block: Floats) -> Floats:
        """S_i @ block for all of the source's vectors, uncentred, in the block's precision.

        `_kernels.data.block_products` says what a block is.
        """
        return self.source.times(block, self.source.transposed)

    def combine_block(self, block: Floats) -> Floats:
        """Likewise, sum(outer(S_i, block[i]))."""
        return self.source.times(block, not self.source.transposed)

    def products_with_each(self, vectors: Floats) -> Floats:
        """`products` for each row of `vectors`, in one pass. All the source's vectors count.

        If the rows are in F order, as those of y.T are, so is the result: nothing is transposed.
        """
        result = _times_each(self.source, vectors, self.source.transposed)
        if (centring := self.centring) is not None:
            result -= np.outer(np.einsum("tj,j->t", vectors, centring.direction), centring.multiple)
        return result

    def combine_each(self, xs: Floats) -> Floats:
        """Likewise, `combine` for each row of `xs`."""
        result = _times_each(self.source, xs, not self.source.transposed)
        if (centring := self.centring) is not None:
            shares = np.einsum("ti,i->t", xs, centring.multiple)[:, None]
            result -= shares if centring.measured_overlap is None else shares * centring.direction
        return result

    def combine_at(self, positions: range, xs: Floats, mix: Floats | None = None) -> Floats:
        """Some entries of `combine_each` for X's columns; or `mix` times the squares of those."""
        result = np.zeros((len(xs if mix is None else mix), len(positions)))
        for first in range(0, len(xs), COMBINED_AT_ONCE):
            some = slice(first, first + COMBINED_AT_ONCE)
            block, offsets = as_block(xs[some].T, np.float64), None
            if self.centring is not None:
                offsets = np.einsum("i,it->t", self.centring.multiple, block)
            factors = None if mix is None else as_block(mix[:, some].T, np.float64)
            part = result[some] if mix is None else result
            part += self.source.position_products(positions, block, offsets, factors).T[: len(part)]
        return result

    def fetch(self, chosen: range, positions: range) -> Floats:
        """Consecutive entries of consecutive A_i, with a row for each. There must be no `ids`."""
        values = self.source.fetch(chosen, positions)
        if (centring := self.centring) is not None:
            direction = centring.direction[positions.start : positions.stop]
            values -= np.outer(centring.multiple[chosen.start : chosen.stop], direction)
        return values

    def weigh(self, v: Floats) -> Floats:
        return v if self.source.metric is None else self.source.metric * v

    def residual(self, difference: Floats) -> Floats:
        """Ax - b in the form that a sweep maintains."""
        residual = Residual(np.zeros(self.length + 2))
        residual.weighted[:] = self.weigh(difference)
        if self.centring is not None:
            residual.overlap = inner(self.centring.direction, residual.weighted)
        return residual.array

    def displacement(self, change: Floats) -> Floats:
        """What a sweep adds to its residual for this change in x."""
        drift = overlap = 0.0
        if (centring := self.centring) is not None:
            drift = inner(centring.multiple, change)
            overlap = inner(centring.overlap, change) - drift * centring.direction_square
        weighted = self.weigh(self.position_sums(change, Term.VALUES))
        return np.concatenate([weighted, (drift, overlap)])

    def weighted_difference(self, residual: Floats) -> Floats:
        """metric * (Ax - b), from a residual that a sweep has maintained. It may be a view."""
        parts = Residual(residual)
        if self.centring is None or parts.drift == 0:
            return parts.weighted
        return parts.weighted - parts.drift * self.weigh(self.centring.direction)

    def gradient(self, residual: Floats) -> Floats:
        """<A_i, Ax - b> for each i, from such a residual."""
        return self.products(self.weighted_difference(residual))

    def inner(self, first: Floats, second: Floats) -> float:
        """The inner product of the vectors that two such residuals stand for."""
        a, b, inverse = Residual(first), Residual(second), self.source.inverse_metric
        product = inner(a.weighted, b.weighted if inverse is None else inverse * b.weighted)
        if self.centring is not None:
            product -= a.drift * b.overlap + a.overlap * b.drift
            product -= a.drift * b.drift * self.centring.direction_square
        return product

    def n_cached(self) -> int:
        """How many of these vectors have their inner products in the cache."""
        return len(self.source.gram.find(self.source_ids)[0])

    def gram(self) -> Floats:
        """The matrix of <A_i, A_j>, which the caller must not change."""
        if self.ids is not None and not self.source.is_worth_caching(self.length):
            gram = np.empty((len(self), len(self)))
            self._complete_gram(np.arange(len(self), dtype=np.intp), 0, gram)
            return gram
        return self.source.gram.matrix(self.source_ids, self._complete_gram)

    def lower_gram(self, in_float32: bool = False) -> Floats:
        """The same for all the source's vectors, in a new array whose upper triangle may be unset.

        Matrix products are twice as fast `in_float32`, and good to about seven digits.
        """
        if (gram := self.source.lower_gram(in_float32)) is None:
            return self.gram().copy()
        if self.centring is not None:
            self.centring.centre_gram(gram)
        return gram

    def weighted_gram(self, weights: Floats) -> Floats:
        """The matrix of sum(weights * S_i * S_j), which is not cached."""
        return self.source.weighted_gram(self, weights)

    def outer_products(self, weights: Floats) -> Floats:
        """At least the lower triangle of sum(weights[i] * outer(S_i, S_i))."""
        return self.source.outer_products(self.vectors, weights)

    def _complete_gram(self, order: Indices, n_known: int, gram: Floats) -> None:
        self.source.fill_gram(self.source_ids[order], n_known, gram)
        if self.centring is not None:
            self.centring.take(order).centre_gram(gram, n_known)
            gram[:n_known, n_known:] = gram[n_known:, :n_known].T
        # These norms were computed with more care, and the steps rely on them.
        gram.reshape(-1)[:: len(gram) + 1] = self.squared_norms[order]


def _times_each(source: Source, rows: Floats, transposed: bool) -> Floats:
    order: Literal["C", "F"] = "F" if rows.strides[0] < rows.strides[1] else "C"
    if len(rows) <= (width := BLOCK_BYTES // 8):
        result = source.times_matrix(rows.T, transposed).T
        return result if order == "F" else result.copy()
    length = source.stored.length if transposed else source.stored.n_vectors
    result = np.empty((len(rows), length), order=order)
    for first in range(0, len(rows), width):
        some = rows[first : first + width]
        result[first : first + width] = source.times_matrix(some.T, transposed).T
    return result
