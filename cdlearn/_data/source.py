"""What a design asks of its storage. Each kind of storage in `kinds` is a subclass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from .._caching import cached_property
from .._kernels.data.block_products import as_block
from .._kernels.data.blocks import dense_block
from .._kernels.data.normal_product import normal_product
from .._kernels.data.scans import Term, across, along
from .._kernels.data.storage import Vectors
from .._kernels.data.transpose import Transpose
from .._kernels.fit.design import DesignView
from .._types import Floats, Indices, Mask
from .gram_cache import GramCache

# The default budget never depends on free memory, so that a fit repeats on a busy machine.
DEFAULT_CACHE_BYTES = 512 * 2**20
# A Gram matrix, the one that it replaces, and a factor or a reordered copy.
MATRICES_IN_CACHE = 3


class Selection(Protocol):
    """Some of a source's vectors, as a `Design` holds them."""

    @property
    def ids(self) -> Indices | None: ...

    @cached_property
    def source_ids(self) -> Indices: ...

    @cached_property
    def vectors(self) -> Vectors: ...


@dataclass
class Source(ABC):
    """What a design shares with its subsets: the vectors S_i, and what is cached of them.

    If `transposed`, the S_i are not the stored vectors but their positions. `cache_bytes` is
    the budget for Gram matrices and their factors. Nothing here is centred, except by a shift.
    """

    stored: Vectors
    transposed: bool
    metric: Floats | None
    n_threads: int
    cache_bytes: int = DEFAULT_CACHE_BYTES
    # Whether it serves so few products that no copy of the values would pay.
    is_short_lived: bool = False
    copy: Transpose | None = None
    gram: GramCache = field(default_factory=GramCache)

    # Nanoseconds for each stored value: in a pass, and in an entry of a Gram matrix.
    entry_cost: ClassVar[float]
    pair_cost: ClassVar[float]
    # Whether zeros are left out. They cannot be shifted, and the vectors' sizes vary.
    has_gaps: ClassVar[bool]
    # Whether Gram matrices and products with blocks are matrix products: quick, also in float32.
    has_matrix_products: ClassVar[bool]
    # Whether the vectors usually overlap so little that iterations converge early.
    is_weakly_correlated: ClassVar[bool]
    # How the compiled driver reads it.
    view: ClassVar[type[DesignView]]
    # The kernels that read the stored vectors.
    along, across, dense_block = (
        staticmethod(along),
        staticmethod(across),
        staticmethod(dense_block),
    )

    @classmethod
    def of(cls, stored: Vectors, transposed: bool, *arguments: Any) -> Source:
        """The source for this direction, which a kind may leave to another."""
        return cls(stored, transposed, *arguments)

    @staticmethod
    def has_no_gap(stored: Vectors) -> Mask | np.bool_:
        """For each feature of a kind with gaps, whether it is known to store every row."""
        return np.False_

    @abstractmethod
    def times(self, block: Floats, transposed: bool) -> Floats:
        """The matrix whose rows are the stored vectors, or its transpose, times a block."""

    @abstractmethod
    def square_products(self, block: Floats) -> Floats:
        """The S_i, with every entry squared, times a block."""

    @abstractmethod
    def position_products(
        self, positions: range, block: Floats, offsets: Floats | None, mix: Floats | None
    ) -> Floats:
        """Some rows of sum(outer(S_i, block[i])), as `row_products` gives them."""

    @abstractmethod
    def fill_gram(self, ids: Indices, n_known: int, gram: Floats) -> None:
        """Complete these S_i's Gram matrix in the metric, of which the first `n_known` are done."""

    @abstractmethod
    def weighted_gram(self, chosen: Selection, weights: Floats) -> Floats:
        """The Gram matrix of some of the S_i, in weights of which many may be zero."""

    @abstractmethod
    def outer_products(self, vectors: Vectors, weights: Floats) -> Floats:
        """At least the lower triangle of sum(weights[i] * outer(S_i, S_i)), over some S_i."""

    @abstractmethod
    def lower_gram(self, in_float32: bool) -> Floats | None:
        """At least the lower triangle of the whole Gram matrix, if that beats the cache's way."""

    @abstractmethod
    def whole_gram_cost(self, size: int) -> float:
        """The nanoseconds to form the Gram matrix of so many S_i, with no transposed copy."""

    @abstractmethod
    def scaled_pieces(
        self, positions: Indices, scales: Floats, which: Indices
    ) -> Iterator[tuple[slice, Any]]:
        """stored[:, positions] * scales[which].T, as matrices for runs of the stored vectors."""

    def times_matrix(self, matrix: Floats, transposed: bool) -> Floats:
        """`times`, in float64, for a matrix that is not padded."""
        return self.times(as_block(matrix, np.float64), transposed)[:, : matrix.shape[1]]

    @property
    def is_cheap_to_transpose(self) -> bool:
        """Whether many scans should use a whole copy."""
        return True

    @property
    def has_runs_of_rows(self) -> bool:
        """Whether a few consecutive entries of all the S_i are quick to read."""
        return self.transposed

    def is_worth_caching(self, length: int) -> bool:
        """Whether inner products of vectors this long are quicker to look up than to redo."""
        return True

    @property
    def factors(self) -> list[slice]:
        """The runs of S_i that are known to be the levels of one categorical column."""
        return []

    @property
    def holds_only_indicators(self) -> bool:
        return self.has_gaps and bool((self.stored.parts.values == 1).all())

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

    def over(self, vectors: Vectors, metric: Floats | None) -> Source:
        """A source of the same kind and resources, for other vectors."""
        return self.of(vectors, False, metric, self.n_threads, self.cache_bytes)

    def afresh(self, **changes: Any) -> Source:
        """The same vectors with caches of their own, but for a transposed copy."""
        source = replace(self, gram=GramCache(), **changes)
        source.share_copy(self)
        return source

    def rounded(self) -> Source:
        """The same vectors to about seven digits, if a copy makes them quicker to read."""
        return self

    def n_entries(self, chosen: Selection) -> int:
        """How many values the chosen hold, if there are gaps."""
        return chosen.vectors.n_stored

    def weighted_squares(self, chosen: Selection, weights: Floats) -> Floats:
        """sum(weights * S_i**2) for each of the chosen."""
        return along(chosen.vectors, weights, self.n_threads, Term.MOMENTS)[:, 1].copy()

    def normal_product(self, x: Floats, offset: float) -> tuple[Floats, float]:
        """S.T @ t and sum(t), for t = metric * (S @ x - offset) and the S_i as columns of S."""
        return normal_product(self.stored, self.metric, x, offset, self.n_threads)

    def products(self, chosen: Selection, v: Floats) -> Floats:
        """S_i @ v for each of the chosen."""
        if not self.transposed or self.is_copied[chosen.source_ids].all():
            return along(chosen.vectors, v, self.n_threads)
        products = self.across(self.stored, v, self.n_threads)
        return products if chosen.ids is None else products[chosen.ids]

    def combine(self, chosen: Selection, x: Floats) -> Floats:
        """sum(x[i] * S_i) over the chosen."""
        if not self.transposed:
            return across(chosen.vectors, x, self.n_threads)
        if len(used := np.flatnonzero(x != 0)) == 0:
            return np.zeros(self.stored.n_vectors)
        if self.is_copied[ids := chosen.source_ids[used]].all():
            return across(self.vectors(ids), x[used], self.n_threads)
        padded = np.zeros(self.stored.length)
        padded[ids] = x[used]
        return self.along(self.stored, padded, self.n_threads)

    def sums(self, weights: Floats | None, term: Term) -> Floats:
        """For each S_i the weighted sum of its terms, read in the stored layout."""
        scan = self.across if self.transposed else self.along
        return scan(self.stored, weights, self.n_threads, term)

    def fetch(self, ids: range, positions: range) -> Floats:
        """Consecutive entries of consecutive S_i, as an array with a row for each."""
        if self.transposed:
            return self.dense_block(self.stored, positions, ids).T
        return self.dense_block(self.stored, ids, positions)

    def vectors(self, ids: Indices) -> Vectors:
        """Some of the S_i, in the layout that a sweep reads."""
        if not self.transposed:
            return self.stored.take(ids)
        whole = self.transposed_vectors()
        assert self.copy is not None
        self.copy.take(ids)
        self.is_copied[ids] = True
        return whole.take(ids)

    def stored_rows(self) -> Vectors:
        """The stored vectors, as a sweep reads them."""
        return self.stored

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
    def is_copied(self) -> Mask:
        """What this source has asked of its copy. What others asked must not steer its choices."""
        return np.zeros(self.stored.length, dtype=bool)
