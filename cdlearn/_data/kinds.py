"""The kinds of storage, each with its kernels and their costs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._kernels.costs import (
    DENSE_ENTRY,
    GRAM_ENTRY,
    PRODUCT,
    PYTHON_CALL,
    SHARED_CACHE,
    SPARSE_ENTRY,
)
from .._kernels.data.block_products import (
    dense_product,
    empty_block,
    in_single_precision,
    row_products,
    sparse_product,
)
from .._kernels.data.blocks import dense_block, outer_products
from .._kernels.data.categories.codes import Codes, across_codes, along_codes
from .._kernels.data.categories.cross_tables import coded_gram, coded_gram_cost
from .._kernels.data.gram import dense_gram, sparse_gram
from .._kernels.data.outer_products import sum_outer_products
from .._kernels.data.scans import Term
from .._kernels.data.storage import Vectors, from_compressed, from_dense
from .._kernels.fit.design_kinds import CodedView, CompressedView, DenseView
from .._types import Floats, Indices, Mask
from .source import Selection, Source


class Dense(Source):
    """Every entry is stored, in float64, float32 or one byte."""

    entry_cost, pair_cost, view = DENSE_ENTRY, PRODUCT, DenseView
    has_gaps, has_matrix_products, is_weakly_correlated = False, True, False

    @cached_property
    def _rounded(self) -> Vectors:
        """Shifted values in float32, which are read twice as fast, if the cache has room."""
        values = self.stored.parts.values
        if values.itemsize < 4 or 8 * self.stored.n_stored > self.cache_bytes:
            return self.stored
        return from_dense(in_single_precision(self.stored, self.n_threads))

    def rounded(self) -> Source:
        if self.stored.parts.values.itemsize < 8 or self._rounded is self.stored:
            return self
        return replace(self, stored=self._rounded, copy=None)

    def times(self, block: Floats, transposed: bool) -> Floats:
        # With a narrow block, the products in float32 take little longer than reading X does.
        is_narrow = block.itemsize == 4 and PRODUCT / 2 * block.shape[1] <= 2 * DENSE_ENTRY
        vectors = self._rounded if is_narrow else self.stored
        return dense_product(vectors, transposed, block, self.n_threads)

    def square_products(self, block: Floats) -> Floats:
        return dense_product(self.stored, self.transposed, block, self.n_threads, squares=True)

    def position_products(
        self, positions: range, block: Floats, offsets: Floats | None, mix: Floats | None
    ) -> Floats:
        # The rows of zeros that end a triangle need no products.
        depth = len(block) - int(np.argmax(block[::-1].any(axis=1)))
        arguments = positions, block[:depth], offsets, mix, self.n_threads
        return row_products(self.stored, not self.transposed, *arguments)

    def fill_gram(self, ids: Indices, n_known: int, gram: Floats) -> None:
        arguments = self.stored, ids, self.transposed, self.metric, n_known, gram
        dense_gram(*arguments, self.n_threads, capacity=self.gram_capacity)

    def _gram(
        self, vectors: Vectors, transposed: bool, weights: Floats | None, **options: Any
    ) -> Floats:
        size = vectors.length if transposed else vectors.n_vectors
        gram, every = np.empty((size, size)), np.arange(size, dtype=np.intp)
        arguments = vectors, every, transposed, weights, 0, gram
        dense_gram(*arguments, self.n_threads, capacity=self.gram_capacity, **options)
        return gram

    def weighted_gram(self, chosen: Selection, weights: Floats) -> Floats:
        vectors = chosen.vectors
        if len(used := np.flatnonzero(weights != 0)):
            return self._gram(vectors, False, weights, sample=used)
        return np.zeros((vectors.n_vectors, vectors.n_vectors))

    def outer_products(self, vectors: Vectors, weights: Floats) -> Floats:
        return self._gram(vectors, True, weights)

    def lower_gram(self, in_float32: bool) -> Floats | None:
        size = self.stored.length if self.transposed else self.stored.n_vectors
        # A tiny matrix is quicker to redo than to look up.
        if in_float32 or PRODUCT * size * self.stored.n_stored < PYTHON_CALL:
            arguments = self.stored, self.transposed, self.metric
            used = np.flatnonzero(self.metric) if in_float32 and self.metric is not None else ()
            sample = used if len(used) else None
            return self._gram(*arguments, sample=sample, is_rough=in_float32, is_lower=True)
        return None

    def whole_gram_cost(self, size: int) -> float:
        length = self.stored.n_vectors if self.transposed else self.stored.length
        return PRODUCT * size**2 * length / 2

    def scaled_pieces(
        self, positions: Indices, scales: Floats, which: Indices
    ) -> Iterator[tuple[slice, Any]]:
        parts, step = self.stored.parts, max(SHARED_CACHE // len(positions), 1)
        X = parts.values.reshape(-1, parts.length)
        shift = np.zeros(1) if parts.position_shift is None else parts.position_shift[positions]
        for first in range(0, len(X), step):
            run = slice(first, first + step)
            yield run, (X[run, positions] - shift) * scales[which, run].T

    @property
    def is_cheap_to_transpose(self) -> bool:
        """Rows are read as fast as columns, so only a small copy pays."""
        return self.stored.parts.values.nbytes <= self.cache_bytes // 16

    @property
    def has_runs_of_rows(self) -> bool:
        return self.transposed or self.stored.length > 1

    def is_worth_caching(self, length: int) -> bool:
        return PRODUCT * length > 2 * GRAM_ENTRY


class Compressed(Source):
    """CSR or CSC: each vector lists its non-zeros and their positions."""

    entry_cost, pair_cost, view = SPARSE_ENTRY, SPARSE_ENTRY / 4, CompressedView
    has_gaps, has_matrix_products, is_weakly_correlated = True, False, True

    @cached_property
    def _other_layout(self) -> Vectors:
        source = self if self.transposed else replace(self, transposed=True)
        return source.vectors(np.arange(self.stored.length, dtype=np.intp))

    def times(self, block: Floats, transposed: bool) -> Floats:
        vectors = self._other_layout if transposed else self.stored
        return sparse_product(vectors, block, self.n_threads)

    def times_matrix(self, matrix: Floats, transposed: bool) -> Floats:
        if transposed and self.is_short_lived:
            return as_scipy(self.stored, by_columns=True) @ matrix
        return super().times_matrix(matrix, transposed)

    def square_products(self, block: Floats) -> Floats:
        vectors = self._other_layout if self.transposed else self.stored
        return sparse_product(vectors, block, self.n_threads, squares=True)

    def position_products(
        self, positions: range, block: Floats, offsets: Floats | None, mix: Floats | None
    ) -> Floats:
        rows = self.stored_rows() if self.transposed else self._other_layout
        return row_products(rows, False, positions, block, offsets, mix, self.n_threads)

    def fill_gram(self, ids: Indices, n_known: int, gram: Floats) -> None:
        vectors = self.vectors(ids).replace(metric=self.metric)
        sparse_gram(vectors, n_known, gram, self.n_threads, self.cache_bytes)

    def weighted_gram(self, chosen: Selection, weights: Floats) -> Floats:
        vectors = chosen.vectors
        if vectors.is_sorted:
            return sum_outer_products(vectors, weights, self.n_threads, self.gram_capacity)
        gram = np.zeros((vectors.n_vectors, vectors.n_vectors))
        sparse_gram(vectors.replace(metric=weights), 0, gram, self.n_threads)
        return gram

    def outer_products(self, vectors: Vectors, weights: Floats) -> Floats:
        return outer_products(vectors, weights, self.n_threads)

    def lower_gram(self, in_float32: bool) -> Floats | None:
        return outer_products(self.stored, self.metric, self.n_threads) if self.transposed else None

    def whole_gram_cost(self, size: int) -> float:
        if not self.transposed:
            return SPARSE_ENTRY * self.stored.n_stored * size / 8
        counts = self.stored.parts.stop - self.stored.parts.start
        return SPARSE_ENTRY * float((counts.astype(float) ** 2).sum()) / 2

    def scaled_pieces(
        self, positions: Indices, scales: Floats, which: Indices
    ) -> Iterator[tuple[slice, Any]]:
        piece = sparse.coo_matrix(as_scipy(self.stored, False)[:, positions], dtype=np.float64)
        piece.data = piece.data * scales[which[piece.col], piece.row]
        yield slice(None), piece


class Coded(Compressed):
    """The columns of a `CodedMatrix`. Only sweeps need a copy, which is compressed."""

    pair_cost, view = DENSE_ENTRY / 4, CodedView
    along, across = staticmethod(along_codes), staticmethod(across_codes)

    @classmethod
    def of(cls, stored: Vectors, transposed: bool, *arguments: Any) -> Source:
        if transposed:
            return cls(stored, True, *arguments)
        rows = stored.shared_rows() if isinstance(stored, Codes) else stored
        return Compressed(rows, False, *arguments)

    @staticmethod
    def dense_block(stored: Vectors, rows: range, features: range) -> Floats:
        runs = _runs_of_rows(stored, rows)
        return np.vstack([dense_block(run, range(run.n_vectors), features) for _, run in runs])

    @staticmethod
    def has_no_gap(stored: Vectors) -> Mask:
        return np.repeat(~stored.parts.matrix.is_coded, stored.parts.matrix.widths)

    def stored_rows(self) -> Vectors:
        return self.stored.shared_rows()

    def times(self, block: Floats, transposed: bool) -> Floats:
        if transposed:
            return super().times(block, transposed)
        result = empty_block(self.stored.n_vectors, block.shape[1], block.dtype)
        for rows, run in _runs_of_rows(self.stored, range(len(result))):
            result[rows] = sparse_product(run, block, self.n_threads)
        return result

    def times_matrix(self, matrix: Floats, transposed: bool) -> Floats:
        scan = self.across if transposed else self.along
        vectors = (np.ascontiguousarray(vector, np.float64) for vector in matrix.T)
        return np.stack([scan(self.stored, vector, self.n_threads) for vector in vectors], axis=1)

    def n_entries(self, chosen: Selection) -> int:
        return self.stored.n_stored if chosen.ids is None else int(self._counts[chosen.ids].sum())

    @cached_property
    def _counts(self) -> Floats:
        return self.sums(None, Term.PATTERN)

    def weighted_squares(self, chosen: Selection, weights: Floats) -> Floats:
        return self.sums(weights, Term.MOMENTS)[chosen.source_ids, 1]

    def normal_product(self, x: Floats, offset: float) -> tuple[Floats, float]:
        terms = self.along(self.stored, x, self.n_threads) - offset
        if self.metric is not None:
            terms *= self.metric
        return self.sums(terms, Term.VALUES), terms.sum()

    def fill_gram(self, ids: Indices, n_known: int, gram: Floats) -> None:
        coded_gram(self.stored, ids, self.metric, n_known, gram, self.gram_capacity, self.n_threads)

    def weighted_gram(self, chosen: Selection, weights: Floats) -> Floats:
        ids = chosen.source_ids
        gram = np.empty((len(ids), len(ids)))
        return coded_gram(self.stored, ids, weights, 0, gram, self.gram_capacity, self.n_threads)

    def lower_gram(self, in_float32: bool) -> Floats | None:
        return None

    def whole_gram_cost(self, size: int) -> float:
        return coded_gram_cost(self.stored)

    @property
    def is_cheap_to_transpose(self) -> bool:
        return False

    @property
    def has_runs_of_rows(self) -> bool:
        return False

    @property
    def factors(self) -> list[slice]:
        matrix = self.stored.parts.matrix
        ends = np.c_[matrix.firsts, matrix.firsts + matrix.widths][matrix.is_coded]
        return [slice(*pair) for pair in ends.tolist()]

    @property
    def holds_only_indicators(self) -> bool:
        return bool((self.stored.parts.values == 1).all())


def _runs_of_rows(stored: Vectors, rows: range) -> Iterator[tuple[slice, Vectors]]:
    """Coded rows in compressed form, as many at a time as the cache holds."""
    step = SHARED_CACHE // stored.n_columns + 1
    for first in rows[::step]:
        run = slice(first, min(first + step, rows.stop))
        yield run, stored.take(run).expanded()


def kind_of(stored: Vectors) -> type[Source]:
    if isinstance(stored, Codes):
        return Coded
    return Dense if stored.is_dense else Compressed


def stored_rows(X: Any) -> Vectors:
    """The rows of a C-ordered array or of a canonical CSR matrix."""
    if not sparse.issparse(X):
        return from_dense(X)
    return from_compressed(X.data, X.indices, X.indptr, X.shape[1], X.has_sorted_indices)


def as_scipy(stored: Vectors, by_columns: bool) -> Any:
    """The whole compressed matrix, sharing its memory. Shifts are left out."""
    parts = stored.parts
    if isinstance(stored, Codes):
        return parts.matrix.tocsr()
    arrays = (parts.values, parts.indices, np.append(parts.start, parts.stop[-1]))
    if by_columns:
        return sparse.csc_matrix(arrays, shape=(stored.length, stored.n_vectors))
    return sparse.csr_matrix(arrays, shape=(stored.n_vectors, stored.length))
