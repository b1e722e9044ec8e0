"""The rows of X in a kernel's feature space, known only by their inner products K."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._kernels.data.kernel_tiles import add_rows
from .._types import Floats, Indices
from .kernel import Kernel
from .kernel_cache import SHARE_OF_BUDGET, KernelCache
from .kernel_matrices import FormulaMatrix, FunctionMatrix, GivenMatrix, KernelMatrix
from .kernel_points import Points, centre_of, in_rows, runs

# Nanoseconds. An entry that costs less is computed again: fresh memory is no quicker.
WORTH_KEEPING = 1.2
# A view of this share of the rows uses the whole rows of K, which other such views can use too.
MOST_ROWS = 0.6
# With fewer rows than this in common, symmetry does not repay cutting a product into three.
FEW_ROWS = 256
# The entries of K, or of new X, that are handled at a time.
BATCH_ENTRIES = 1 << 22


@dataclass(frozen=True)
class KernelDesign:
    """Some rows of X under a kernel. Nothing is centred or weighted.

    What is `rough` may have its entries computed in float32, though sums are in float64. Only rough
    products use the cache, of which they may fill `kept_bytes`.
    """

    kernel: Kernel
    X: Any
    matrix: KernelMatrix
    cache: KernelCache
    ids: Indices
    n_threads: int
    cache_bytes: int
    kept_bytes: int

    @classmethod
    def of(
        cls, kernel: Kernel, X: Any, cache: KernelCache, n_threads: int, cache_bytes: int
    ) -> KernelDesign:
        """All the rows. X must be the same whenever the cache is."""
        if not kernel.is_precomputed:
            X = cache.prepared("rows", None, lambda: in_rows(X))
        matrix = cache.prepared("matrix", kernel, lambda: _matrix(kernel, X, cache, n_threads))
        return cls(kernel, X, matrix, cache, _every(X), n_threads, cache_bytes, cache.capacity)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def squared_norms(self) -> Floats:
        """The diagonal of K; or for an indefinite formula, that of a kernel which bounds it."""
        return self.matrix.diagonal[self.ids]

    @cached_property
    def largest(self) -> float:
        """The largest entry of K, which is on its diagonal. Rows outside the view do not count."""
        return float(np.abs(self.squared_norms).max(initial=0.0))

    @property
    def free_bytes(self) -> int:
        """The budget, less its part of a callable's stored K, which is never dropped."""
        if self.kernel.is_precomputed or self.matrix.array is None:
            return self.cache_bytes
        share = SHARE_OF_BUDGET * self.matrix.array.nbytes / self.cache.capacity
        return int((1 - share) * self.cache_bytes)

    def entry_error(self, rough: bool = False) -> float:
        """A bound on the rounding error of an entry of K. That of K @ x is this times |x|_1."""
        return self.matrix.relative_error(rough) * self.largest

    def entry_cost(self, rough: bool = False) -> float:
        """The nanoseconds that one thread takes to compute an entry of K."""
        return self.matrix.entry_cost(rough)

    def take(self, chosen: Indices | slice) -> KernelDesign:
        """A view of the chosen rows, which shares the cache."""
        return replace(self, ids=np.ascontiguousarray(self.ids[chosen]))

    def within(self, n_bytes: int) -> KernelDesign:
        """The same rows, for a solver that can spare only so much of the budget for the cache."""
        self.cache.make_room(0, kept_bytes := min(self.kept_bytes, int(n_bytes)))
        return replace(self, kept_bytes=kept_bytes)

    def training_rows(self, chosen: Indices) -> Any:
        """What a model must keep of the chosen rows: a copy, or their numbers if X is K."""
        return self.ids[chosen] if self.kernel.is_precomputed else self.X[self.ids[chosen]]

    def block(self, chosen: Indices | None, others: Indices | None, rough: bool = False) -> Floats:
        """K[chosen][:, others], as a new float64 array. None stands for all."""
        rows, columns = self._ids_of(chosen), self._ids_of(others)
        if not (len(rows) and len(columns)):
            return np.empty((len(rows), len(columns)))
        return self.matrix.block(rows, columns, rough, self.n_threads)

    def gram(self, rough: bool = False) -> Floats:
        """All of K, in a new array."""
        return self.block(None, None, rough)

    def gram_products(self, x: Floats, rough: bool = False, at: Indices | None = None) -> Floats:
        """K @ x, or its entries `at`, for a vector or for each row of x. Zeros cost nothing."""
        xs, rows, matrix = np.atleast_2d(x), self._ids_of(at), self.matrix
        is_used = xs.any(axis=0)
        columns, factors = self.ids[is_used], xs[:, is_used].astype(np.float64, copy=False)
        if not (len(rows) and len(columns)):
            products = np.zeros((len(xs), len(rows)))
        elif not isinstance(matrix, FormulaMatrix):
            products = matrix.times(rows, columns, factors, rough, self.n_threads)
        elif at is None and 2 * len(columns) > len(self) and self._is_kept(rough):
            products = self._by_triangle(
                matrix, self.ids, xs, rough, self._name(b"bands", self.ids)
            )
        elif self._is_kept(rough) and (at is None or 2 * len(at) > len(self)):
            products = self._by_rows(matrix, rows, columns, factors)
        else:
            products = self._by_symmetry(matrix, rows, columns, factors, rough)
        return np.ascontiguousarray(products if x.ndim == 2 else products[0])

    def _ids_of(self, chosen: Indices | None) -> Indices:
        return self.ids if chosen is None else np.ascontiguousarray(self.ids[chosen])

    def _is_kept(self, rough: bool) -> bool:
        matrix = self.matrix
        is_single = isinstance(matrix, FormulaMatrix) and matrix.is_single(rough)
        return is_single and matrix.entry_cost(rough) > WORTH_KEEPING

    def _name(self, layout: bytes, ids: Indices) -> bytes:
        """The owner, in the cache, of pieces that span these rows."""
        return hashlib.blake2b(layout + repr(self.kernel).encode() + ids.tobytes()).digest()

    @cached_property
    def _span(self) -> tuple[Indices, bytes, Indices]:
        """The ids that a cached row spans, their name, and the place of each id among them."""
        ids = _every(self.X) if len(self) >= MOST_ROWS * self.X.shape[0] else self.ids
        places = np.zeros(self.X.shape[0], dtype=np.intp)
        places[ids] = np.arange(len(ids))
        return ids, self._name(b"rows", ids), places

    def _by_rows(self, matrix: FormulaMatrix, rows: Indices, columns: Indices, x: Floats) -> Floats:
        """For a sparse x: add up its rows of K, in order, whether they are cached or not."""
        span, owner, places = self._span
        out = np.zeros((len(x), len(span)))
        for run in runs(len(columns), max(4 * BATCH_ENTRIES // len(span) // (1 + len(x) // 8), 64)):
            pieces = self.cache.find(owner, columns[run].tolist())
            missing = np.flatnonzero([piece is None for piece in pieces])
            new = columns[run][missing]
            for some, band in matrix.bands(span, new, True, self.n_threads):
                computed = band.as_columns()
                self.cache.keep(
                    owner, zip(new[some].tolist(), computed, strict=True), self.kept_bytes
                )
                for k, piece in zip(missing[some].tolist(), computed, strict=True):
                    pieces[k] = piece
            add_rows(pieces, x[:, run], out, self.n_threads)
        return out[:, places[rows]] + matrix.constant(True) * x.sum(axis=1, keepdims=True)

    def _by_triangle(
        self, matrix: FormulaMatrix, ids: Indices, x: Floats, rough: bool, owner: bytes | None
    ) -> Floats:
        """x @ K[ids][:, ids], with each tile used twice. An `owner` keeps those that fit."""
        out = np.zeros(x.shape)
        for run, band in matrix.bands(None, ids, rough, self.n_threads):
            arguments = x[:, run], out[:, run.start :], x[:, run.start :]
            if owner and (kept := self.cache.find(owner, [run.start])[0]) is not None:
                band.multiply(*arguments, kept, is_known=True)
            elif owner and self.cache.make_room(4 * band.n_kept, self.kept_bytes, spared=owner):
                band.multiply(*arguments, kept := np.empty(band.n_kept, np.float32))
                self.cache.keep(owner, [(run.start, kept)], self.kept_bytes)
            else:
                band.multiply(*arguments)
        return out + matrix.constant(rough) * x.sum(axis=1, keepdims=True)

    def _by_symmetry(
        self, matrix: FormulaMatrix, rows: Indices, columns: Indices, x: Floats, rough: bool
    ) -> Floats:
        """With nothing cached. The ids that are both rows and columns form a symmetric block."""
        if min(len(rows), len(columns)) < FEW_ROWS or 8 * len(columns) < len(rows):
            return matrix.times(rows, columns, x, rough, self.n_threads)
        common, common_rows, common_columns = np.intersect1d(rows, columns, return_indices=True)
        other_rows = np.delete(np.arange(len(rows)), common_rows)
        other_columns = np.delete(np.arange(len(columns)), common_columns)
        out = np.zeros((len(x), len(rows)))
        out[:, common_rows] = self._by_triangle(matrix, common, x[:, common_columns], rough, None)
        for some, used in (common_rows, other_columns), (other_rows, np.arange(len(columns))):
            if len(some) and len(used):
                arguments = rows[some], columns[used], x[:, used]
                out[:, some] += matrix.times(*arguments, rough, self.n_threads)
        return out


def _every(X: Any) -> Indices:
    return np.arange(X.shape[0], dtype=np.intp)


def _points(kernel: Kernel, X: Any, training_rows: Any, n_threads: int) -> Points:
    centre = centre_of(training_rows) if kernel.is_of_distance else None
    return Points(X, centre, kernel.function == "laplacian", n_threads)


def _matrix(kernel: Kernel, X: Any, cache: KernelCache, n_threads: int) -> KernelMatrix:
    if kernel.is_precomputed:
        return GivenMatrix(X)
    if not callable(kernel.function):
        points = cache.prepared("points", kernel.function, lambda: _points(kernel, X, X, n_threads))
        return FormulaMatrix(kernel, points, points)
    matrix = FunctionMatrix(kernel.function, X, X)
    if 8 * X.shape[0] ** 2 > cache.capacity:
        return matrix
    return GivenMatrix(matrix.block(_every(X), _every(X), False, n_threads))


# Some outputs, the places among the training rows that they use (None for all), and their duals.
DualBlock = tuple[Indices | slice, Indices | None, Floats]


def kernel_products(kernel: Kernel, X: Any, rows: Any, coef: Floats, n_threads: int) -> Floats:
    """K(X, rows) @ coef.T, by blocks. `rows` is from `KernelDesign.training_rows`."""
    scores = np.zeros((*coef.shape[:-1], X.shape[0]))
    add_kernel_products(kernel, X, rows, [(slice(None), None, coef)], n_threads, scores)
    return scores.T


def add_kernel_products(
    kernel: Kernel, X: Any, rows: Any, blocks: Sequence[DualBlock], n_threads: int, out: Floats
) -> None:
    """The same for duals that come in dense blocks. `out` has a row for each output."""
    X, out = X.tocsr() if sparse.issparse(X) else X, np.atleast_2d(out)
    for run, matrix in _by_batches(kernel, X, rows, n_threads) if rows.shape[0] else ():
        for outputs, places, duals in blocks:
            x = np.atleast_2d(duals).astype(np.float64, copy=False)
            if not len(used := _every(rows) if places is None else places):
                continue
            if matrix is None:
                out[outputs, run] += (X[run][:, rows[used]] @ x.T).T
            else:
                every = np.arange(out[0, run].size, dtype=np.intp)
                out[outputs, run] += matrix.times(every, used, x, False, n_threads)


def _by_batches(
    kernel: Kernel, X: Any, rows: Any, n_threads: int
) -> Iterator[tuple[slice, KernelMatrix | None]]:
    """Runs of X's rows, each with its K against the training rows; or None if X itself is K."""
    if kernel.is_precomputed:
        yield from ((run, None) for run in runs(X.shape[0], BATCH_ENTRIES // len(rows) + 1))
        return
    if callable(kernel.function):
        yield slice(None), FunctionMatrix(kernel.function, X, rows)
        return
    rows = in_rows(rows)
    right = _points(kernel, rows, rows, n_threads)
    is_sparse = sparse.issparse(rows)
    width = right.longest + 1 if is_sparse and sparse.issparse(X) else X.shape[1]
    for run in runs(X.shape[0], BATCH_ENTRIES // width + 1):
        # A tile needs both sides in one form, so a batch takes that of the training rows.
        batch = X[run]
        if sparse.issparse(batch) != is_sparse:
            batch = sparse.csr_matrix(batch, dtype=np.float64) if is_sparse else batch.toarray()
        yield run, FormulaMatrix(kernel, _points(kernel, in_rows(batch), rows, n_threads), right)
