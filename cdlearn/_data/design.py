"""The matrix A of a problem, as a list of vectors: the columns of X, or its rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._caching import cached_property
from .._kernels.data.block_products import dense_product, in_single_precision, sparse_product
from .._kernels.data.gram import dense_gram, sparse_gram
from .._kernels.data.scans import Term, across, along, inner
from .._kernels.data.storage import Vectors, from_dense
from .._kernels.data.transpose import Transpose
from .._types import EPSILON, Floats, Indices, Mask
from .gram_cache import GramCache

# The default budget never depends on free memory, so that a fit repeats on a busy machine.
DEFAULT_CACHE_BYTES = 512 * 2**20
# A Gram matrix, the one that it replaces, and a factor or a reordered copy.
MATRICES_IN_CACHE = 3
# Products of dense vectors this short are quicker to redo than to look up.
SHORT = 200
# With no more columns than this in a block, a dense product mostly waits for X to be read.
NARROW_BLOCK = 32


@dataclass(frozen=True)
class Centring:
    """The term in A_i = S_i - multiple[i] * direction, described in `_kernels.storage`."""

    multiple: Floats
    overlap: Floats
    direction: Floats
    direction_square: float

    def take(self, chosen: Indices) -> Centring:
        return Centring(
            self.multiple[chosen], self.overlap[chosen], self.direction, self.direction_square
        )


@dataclass
class Source:
    """What a design shares with its subsets: the stored data and what is cached of it.

    If `transposed`, the A_i are not the stored vectors but their positions. `cache_bytes` is
    the budget for Gram matrices and their factors.
    """

    stored: Vectors
    transposed: bool
    metric: Floats | None
    n_threads: int
    cache_bytes: int = DEFAULT_CACHE_BYTES
    copy: Transpose | None = None
    gram: GramCache = field(default_factory=GramCache)

    @cached_property
    def gram_capacity(self) -> int:
        """The most vectors whose Gram matrix fits the cache budget."""
        return math.isqrt(self.cache_bytes // (8 * MATRICES_IN_CACHE))

    @cached_property
    def inverse_metric(self) -> Floats | None:
        if self.metric is None:
            return None
        usable = self.metric > np.finfo(np.float64).tiny
        return np.divide(1, self.metric, out=np.zeros_like(self.metric), where=usable)

    def vectors(self, ids: Indices) -> Vectors:
        """Some of the S_i, in the layout that a sweep reads."""
        if not self.transposed:
            return self.stored.take(ids)
        whole = self.transposed_vectors()
        assert self.copy is not None
        self.copy.take(ids)
        self.is_copied[ids] = True
        return whole.take(ids)

    def transposed_vectors(self) -> Vectors:
        """All the S_i in the copy, of which only those that have been asked for may be read."""
        self.begin_copy()
        assert self.copy is not None
        parts = self.stored.parts
        shifts = {"vector_shift": parts.position_shift, "position_shift": parts.vector_shift}
        return self.copy.copy.replace(**shifts)

    def begin_copy(self) -> None:
        """Make room for a transposed copy, if one is needed, so that it can be shared."""
        if self.transposed and self.copy is None:
            self.copy = Transpose(self.stored, self.n_threads)

    def share_copy(self, other: Source) -> None:
        """Use the transposed copy of the same stored values, if another source has begun one."""
        if other.copy is not None:
            self.copy, self.is_copied = other.copy, other.is_copied.copy()

    @cached_property
    def _other_layout(self) -> Vectors:
        source = self if self.transposed else replace(self, transposed=True)
        return source.vectors(np.arange(self.stored.length, dtype=np.intp))

    @cached_property
    def _rounded(self) -> Vectors:
        """Dense float64 values as float32, which are read twice as fast, if the cache has room."""
        values = self.stored.parts.values
        if values.itemsize < 8 or values.nbytes > self.cache_bytes:
            return self.stored
        return from_dense(in_single_precision(self.stored, self.n_threads))

    def times(self, block: Floats, transposed: bool) -> Floats:
        """The matrix whose rows are the stored vectors, or its transpose, times a block."""
        if self.stored.is_dense:
            is_narrow = block.itemsize == 4 and block.shape[1] <= NARROW_BLOCK
            vectors = self._rounded if is_narrow else self.stored
            return dense_product(vectors, transposed, block, self.n_threads)
        vectors = self._other_layout if transposed else self.stored
        return sparse_product(vectors, block, self.n_threads)

    @cached_property
    def is_copied(self) -> Mask:
        """What this source has asked of its copy. What others asked must not steer its choices."""
        return np.zeros(self.stored.length, dtype=bool)

    @property
    def is_cheap_to_transpose(self) -> bool:
        """Whether many scans should use a whole copy. Dense rows are read as fast as columns."""
        return not self.stored.is_dense or self.stored.parts.values.nbytes <= self.cache_bytes // 16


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
    def is_dense(self) -> bool:
        return self.source.stored.is_dense

    @property
    def n_indexed(self) -> int:
        """How many of the vectors' entries are reached through an index: none if they are dense."""
        return 0 if self.is_dense else self.vectors.n_stored

    @cached_property
    def norms(self) -> Floats:
        return np.sqrt(self.squared_norms)

    @cached_property
    def _ids(self) -> Indices:
        return np.arange(len(self), dtype=np.intp) if self.ids is None else self.ids

    @cached_property
    def vectors(self) -> Vectors:
        """The A_i for a kernel: in place if they are stored as vectors, else copied."""
        source, centring = self.source, self.centring
        is_whole = self.ids is None and not source.transposed
        stored = source.stored if is_whole else source.vectors(self._ids)
        if centring is None:
            return stored.replace(metric=source.metric)
        return stored.replace(
            metric=source.metric,
            multiple=centring.multiple,
            overlap=centring.overlap,
            direction_square=centring.direction_square,
        )

    @property
    def squared_block_norms(self) -> Floats:
        """The squared norm of each thing that a sampler draws."""
        return self.squared_norms

    @property
    def serial_bound(self) -> Floats:
        """For each vector, a curvature that is safe if blocks move one at a time."""
        return self.squared_norms

    def weighted_bound(self, weights: Floats) -> Floats:
        """The same for the S_i, with these weights in place of the metric."""
        return along(self.vectors, weights, self.n_threads, Term.MOMENTS)[:, 1].copy()

    def crowding(self, weights: Floats | None) -> Floats:
        """For each position, the total weight of the blocks that are non-zero there."""
        return across(self.vectors, weights, self.n_threads, Term.PATTERN)

    def take(self, chosen: Indices) -> Design:
        """A view of the chosen vectors."""
        centring = self.centring and self.centring.take(chosen)
        ids = chosen if self.ids is None else self.ids[chosen]
        return Design(self.source, self.squared_norms[chosen], centring, ids)

    def reweighted(self, metric: Floats, is_centred: bool) -> Design:
        """The same columns in another metric, centred in that to eliminate an intercept."""
        stored = self.vectors.replace(metric=None, multiple=None, overlap=None)
        source = Source(stored, False, metric, self.n_threads, self.source.cache_bytes)
        return Design(source, self.squared_norms, None).in_metric(metric, is_centred)

    def in_metric(self, metric: Floats, is_centred: bool) -> Design:
        """As `reweighted`, for all of a source's vectors, in the layout that they have."""
        source = replace(self.source, metric=metric, gram=GramCache())
        source.share_copy(self.source)
        scan = across if source.transposed else along
        sums, squares = scan(source.stored, metric, self.n_threads, Term.MOMENTS).T.copy()
        centring = None
        if is_centred:
            total = float(metric.sum())
            centring = Centring(sums / total, sums, np.ones(len(metric)), total)
            squares = np.maximum(squares - sums * centring.multiple, 64 * EPSILON * squares)
        return Design(source, np.where(self.squared_norms > 0, squares, 0.0), centring)

    def _is_at_hand(self, ids: Indices) -> bool:
        source = self.source
        return not source.transposed or bool(source.is_copied[ids].all())

    def products(self, v: Floats) -> Floats:
        """A_i @ v for each i. The metric is not applied."""
        if not self.source.transposed or self._is_at_hand(self._ids):
            products = along(self.vectors, v, self.n_threads)
        else:
            products = across(self.source.stored, v, self.n_threads)
            products = products if self.ids is None else products[self.ids]
        if self.centring is not None:
            products -= inner(self.centring.direction, v) * self.centring.multiple
        return products

    def combine(self, x: Floats) -> Floats:
        """sum(x[i] * A_i)"""
        source = self.source
        if not source.transposed:
            total = across(self.vectors, x, self.n_threads)
        else:
            used = np.flatnonzero(x != 0)
            ids = self._ids[used]
            if len(used) == 0:
                total = np.zeros(self.length)
            elif self._is_at_hand(ids):
                total = across(source.vectors(ids), x[used], self.n_threads)
            else:
                padded = np.zeros(source.stored.length)
                padded[ids] = x[used]
                total = along(source.stored, padded, self.n_threads)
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

    def weigh(self, v: Floats) -> Floats:
        return v if self.source.metric is None else self.source.metric * v

    def residual(self, difference: Floats) -> Floats:
        """Ax - b in the form that a sweep maintains."""
        residual = np.zeros(self.length + 2)
        residual[:-2] = self.weigh(difference)
        if self.centring is not None:
            residual[-1] = inner(self.centring.direction, residual[:-2])
        return residual

    def displacement(self, change: Floats) -> Floats:
        """What a sweep adds to its residual for this change in x."""
        shift = np.zeros(self.length + 2)
        shift[:-2] = self.weigh(across(self.vectors, change, self.n_threads))
        if (centring := self.centring) is not None:
            shift[-2] = inner(centring.multiple, change)
            shift[-1] = inner(centring.overlap, change) - shift[-2] * centring.direction_square
        return shift

    def gradient(self, residual: Floats) -> Floats:
        """<A_i, Ax - b> for each i, from a residual that a sweep has maintained."""
        weighted = residual[:-2]
        if self.centring is not None and residual[-2] != 0:
            weighted = weighted - residual[-2] * self.weigh(self.centring.direction)
        return self.products(weighted)

    def inner(self, first: Floats, second: Floats) -> float:
        """The inner product of the vectors that two such residuals stand for."""
        inverse = self.source.inverse_metric
        product = inner(first[:-2], second[:-2] if inverse is None else inverse * second[:-2])
        if self.centring is not None:
            product -= first[-2] * second[-1] + first[-1] * second[-2]
            product -= first[-2] * second[-2] * self.centring.direction_square
        return product

    def n_cached(self) -> int:
        """How many of these vectors have their inner products in the cache."""
        return len(self.source.gram.find(self._ids)[0])

    def gram(self) -> Floats:
        """The matrix of <A_i, A_j>, which the caller must not change."""
        if self.is_dense and self.length <= SHORT and self.ids is not None:
            gram = np.empty((len(self), len(self)))
            self._complete_gram(np.arange(len(self), dtype=np.intp), 0, gram)
            return gram
        return self.source.gram.matrix(self._ids, self._complete_gram)

    def _complete_gram(self, order: Indices, n_known: int, gram: Floats) -> None:
        if self.is_dense:
            source, ids = self.source, self._ids[order]
            dense_gram(
                source.stored, ids, source.transposed, source.metric, n_known, gram, self.n_threads
            )
        else:
            vectors = self.vectors.take(order)
            sparse_gram(vectors, n_known, gram, self.n_threads, self.source.cache_bytes)
        if self.centring is not None:
            multiple, overlap = self.centring.multiple[order], self.centring.overlap[order]
            beyond = overlap - self.centring.direction_square * multiple
            gram[n_known:] -= np.outer(multiple[n_known:], beyond)
            gram[n_known:] -= np.outer(overlap[n_known:], multiple)
            gram[:n_known, n_known:] = gram[n_known:, :n_known].T
        # These norms were computed with more care, and the steps rely on them.
        gram.reshape(-1)[:: len(gram) + 1] = self.squared_norms[order]
