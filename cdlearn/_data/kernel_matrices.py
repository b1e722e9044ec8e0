"""The kinds of kernel matrix: given by a formula, by the user's function, or as an array.

Rows and columns are numbered as the rows of X are. `x` has a row for each vector.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._caching import cached_property
from .._kernels.costs import DENSE_ENTRY, PRODUCT, SPARSE_ENTRY
from .._kernels.data.block_products import as_block, dense_product
from .._kernels.data.kernel_tiles import SPAN, Band, Operand, Reader
from .._kernels.data.scans import across
from .._types import EPSILON, LARGEST, SINGLE_LARGEST, SINGLE_ROUNDING, Floats, Indices
from .kernel import Kernel
from .kernel_points import Points, in_rows, runs
from .kinds import stored_rows

SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# A distance is taken from differences where inner products would magnify rounding by more.
MOST_MAGNIFICATION = 32.0
# The nanoseconds for an entry's exponential and its part in a product, in float64.
EXPONENTIAL = 0.7
# The side of the blocks that are asked of a user's function.
BLOCK_SIDE = 1024


class KernelMatrix(ABC):
    """What a `KernelDesign` asks of its kernel."""

    diagonal: Floats
    # All of K or of its transpose, in C order or CSR, if it is stored.
    array: Any = None

    @abstractmethod
    def block(self, rows: Indices, columns: Indices, rough: bool, n_threads: int) -> Floats:
        """K[rows][:, columns], in a new array."""

    @abstractmethod
    def times(
        self, rows: Indices, columns: Indices, x: Floats, rough: bool, n_threads: int
    ) -> Floats:
        """x @ K[rows][:, columns].T"""

    @abstractmethod
    def entry_cost(self, rough: bool) -> float: ...

    def relative_error(self, rough: bool) -> float:
        """A bound on the rounding of K[i, j], over sqrt(K[i, i] * K[j, j]).

        The user's values count as exact, but may have been through float32.
        """
        return SINGLE_ROUNDING if rough else 4 * EPSILON

    def reader(self, most_rows: int, most_columns: int) -> Reader | None:
        """What lets a compiled solver compute entries as it needs them, if it can."""
        return None


class FormulaMatrix(KernelMatrix):
    """A named kernel between two sets of points, which are the same in a fit."""

    def __init__(self, kernel: Kernel, left: Points, right: Points) -> None:
        if kernel.function == "linear":
            kernel = replace(kernel, function="poly", gamma=1.0, degree=1, coef0=0.0)
        elif kernel.function == "sigmoid":
            kernel = replace(kernel, degree=1)
        self.kernel, self._left, self._right = kernel, left, right
        self._size = float(np.maximum(left.sizes.max(), right.sizes.max()))
        if not self._size < np.finfo(np.float64).max / 8:
            raise ValueError("X has values so large that their squares overflow. Rescale it.")
        self.diagonal = np.ones(len(left.sizes))
        if not kernel.is_of_distance:
            # With a negative coef0, or under tanh, these still bound the entries and their errors.
            base = kernel.gamma * self._size + abs(kernel.coef0)
            if base > 1 and kernel.degree * math.log(base) > math.log(LARGEST):
                raise ValueError(
                    f"The kernel overflows: gamma * <x, x> + coef0 reaches {base:.3g}, and the "
                    f"degree is {kernel.degree}. Rescale X, or lower gamma or degree."
                )
            self.diagonal = (kernel.gamma * left.sizes + abs(kernel.coef0)) ** kernel.degree

    @cached_property
    def _fits_float32(self) -> bool:
        scales = np.sqrt([self._size, self.kernel.gamma, self.diagonal.max()])
        return bool(np.all((scales > 1 / SINGLE_LARGEST) & (scales < SINGLE_LARGEST))) and (
            self.kernel.gamma * self._size > SINGLE_LARGEST**-2
        )

    def is_single(self, rough: bool) -> bool:
        return rough and self._fits_float32

    def constant(self, rough: bool) -> float:
        """What tiles leave out of K. Near one, float32 would hold few digits of what varies."""
        is_flat = self.kernel.is_of_distance and 4 * self.kernel.gamma * self._size < 1
        return float(is_flat and self.is_single(rough))

    def entry_cost(self, rough: bool) -> float:
        vectors = self._left.shifted
        each = PRODUCT * 0.4 if vectors.is_dense else SPARSE_ENTRY / 20
        each *= 3 if self.kernel.function == "laplacian" else 1
        cost = EXPONENTIAL + each * vectors.n_stored / vectors.n_vectors
        return cost / 2 if self.is_single(rough) else cost

    def relative_error(self, rough: bool) -> float:
        is_single = self.is_single(rough)
        epsilon = SINGLE_EPSILON if is_single else EPSILON
        # Where values repeat, a sum's roundings can all have one sign. Each is at most half an
        # epsilon of a partial sum, which is on average half of the total.
        error = (2 + self._n_roundings(is_single) / 4) * epsilon
        if not self.kernel.is_of_distance:
            return error * (1 + self.kernel.degree)
        exponent = 2 * self.kernel.gamma * self._size
        height = 2 * exponent if self.constant(rough) else 1.0
        return error * min(exponent, MOST_MAGNIFICATION) + 2 * epsilon * height + EPSILON

    def _n_roundings(self, is_single: bool) -> float:
        """The additions that a term of an inner product, or of a size, may pass through."""
        length = self._left.longest
        if self.kernel.function == "laplacian" or not self._left.shifted.is_dense:
            return length
        # Products are summed in spans, and sizes in at least four lanes of float64.
        return max(min(length, SPAN) + length / SPAN, 0 if is_single else length / 4)

    def _operand(self, points: Points, is_single: bool) -> Operand:
        # The worst rounding of a distance. Equal points fall within it, and so get exactly zero.
        noise = (points.longest + 8) * (SINGLE_EPSILON if is_single else EPSILON)
        limits, gamma = noise * points.sizes, self.kernel.gamma
        if 2 * gamma * self._size > MOST_MAGNIFICATION:
            # K * gamma * (size[i] + size[j]) magnifies rounding, and near points' sizes agree.
            least = MOST_MAGNIFICATION / 2 / gamma
            limits += (np.log(np.maximum(points.sizes, least)) - math.log(least)) / 2 / gamma
        vectors = points.rounded if is_single else points.shifted
        measures = points.sizes, limits, points.longest
        return Operand(
            self.kernel, vectors, points.given, *measures, is_single, self.constant(is_single)
        )

    def _operands(self, is_single: bool) -> tuple[Operand, Operand]:
        left = self._operand(self._left, is_single)
        return left, left if self._right is self._left else self._operand(self._right, is_single)

    @cached_property
    def _single(self) -> tuple[Operand, Operand]:
        return self._operands(True)

    @cached_property
    def _double(self) -> tuple[Operand, Operand]:
        return self._operands(False)

    def reader(self, most_rows: int, most_columns: int) -> Reader | None:
        points = self._double[0]
        is_suited = self._left.shifted.is_dense and most_columns <= points.band_width
        return Reader(points, most_rows, most_columns) if is_suited else None

    def bands(
        self, rows: Indices | None, columns: Indices, rough: bool, n_threads: int
    ) -> Iterator[tuple[slice, Band]]:
        """K[rows] on each run of the columns. No `rows` means the lower triangle of their own K."""
        left, right = self._single if self.is_single(rough) else self._double
        width = right.band_width
        if rows is None:
            # A band's square on the diagonal is computed whole, so it should be a small part.
            width = min(width, 128 * (1 + len(columns) // 2048))
        for run in runs(len(columns), width):
            below = columns[run.start :] if rows is None else rows
            yield run, Band(left, below, right, columns[run], n_threads)

    def block(self, rows: Indices, columns: Indices, rough: bool, n_threads: int) -> Floats:
        out, is_symmetric = np.empty((len(rows), len(columns))), np.array_equal(rows, columns)
        for run, band in self.bands(None if is_symmetric else rows, columns, rough, n_threads):
            band.write(out[run.start :, run.start :] if is_symmetric else out[:, run], is_symmetric)
        return out

    def times(
        self, rows: Indices, columns: Indices, x: Floats, rough: bool, n_threads: int
    ) -> Floats:
        out = np.zeros((len(x), len(rows)))
        for run, band in self.bands(rows, columns, rough, n_threads):
            band.multiply(x[:, run], out)
        return out + self.constant(rough) * x.sum(axis=1, keepdims=True)


class GivenMatrix(KernelMatrix):
    """A symmetric matrix, dense or sparse, which is read in place."""

    def __init__(self, K: Any) -> None:
        is_by_columns = K.format == "csc" if sparse.issparse(K) else not K.flags.c_contiguous
        self.array = in_rows(K.T if is_by_columns else K)
        self._rows, self.diagonal = stored_rows(self.array), K.diagonal().astype(np.float64)

    def entry_cost(self, rough: bool) -> float:
        return DENSE_ENTRY

    def block(self, rows: Indices, columns: Indices, rough: bool, n_threads: int) -> Floats:
        out = np.empty((len(rows), len(columns)))
        for run in runs(len(rows), BLOCK_SIDE**2 // (len(columns) + 1) + 1):
            out[run] = _dense(self.array[np.ix_(rows[run], columns)])
        return out

    def times(
        self, rows: Indices, columns: Indices, x: Floats, rough: bool, n_threads: int
    ) -> Floats:
        used = self._rows.take(columns)
        if len(x) == 1 or not used.is_dense:
            return np.array([across(used, each.copy(), n_threads)[rows] for each in x])
        return dense_product(used, True, as_block(x.T, np.float64), n_threads)[rows, : len(x)].T


class FunctionMatrix(KernelMatrix):
    """The user's function of two matrices of rows, called on a block at a time.

    Nothing is cached: its rounding may depend on a block's shape, and so on what was missing.
    """

    def __init__(self, function: Any, left: Any, right: Any) -> None:
        self._function, self._left, self._right = function, left, right

    @cached_property
    def diagonal(self) -> Floats:  # type: ignore[override]
        every = np.arange(self._left.shape[0])
        blocks = (self._call(every[run], every[run]) for run in runs(len(every), 128))
        return np.concatenate([block.diagonal() for block in blocks])

    def entry_cost(self, rough: bool) -> float:
        return 10 * EXPONENTIAL + PRODUCT * self._left.size / self._left.shape[0]

    def _call(self, rows: Indices, columns: Indices) -> Floats:
        # In float32, its values would be too noisy for a gap.
        pair = self._left[rows], self._right[columns]
        block = _dense(self._function(*(X.astype(np.float64, copy=False) for X in pair)))
        if block.shape != (shape := (len(rows), len(columns))) or block.dtype.kind not in "biuf":
            raise ValueError(
                "A callable kernel takes two matrices of rows, and must return a real number for "
                f"each pair of rows: expected shape {shape}; got {block.shape}, of {block.dtype}."
            )
        block = block.astype(np.float64, copy=False)
        if not np.abs(block).max() < LARGEST:
            raise ValueError("The callable kernel returned NaN, infinity or a value above 1e100.")
        return block

    def _blocks(self, rows: Indices, columns: Indices) -> Iterator[tuple[slice, slice, Floats]]:
        for down in runs(len(rows), BLOCK_SIDE):
            for run in runs(len(columns), BLOCK_SIDE):
                yield down, run, self._call(rows[down], columns[run])

    def block(self, rows: Indices, columns: Indices, rough: bool, n_threads: int) -> Floats:
        out = np.empty((len(rows), len(columns)))
        for down, run, block in self._blocks(rows, columns):
            out[down, run] = block
        return out

    def times(
        self, rows: Indices, columns: Indices, x: Floats, rough: bool, n_threads: int
    ) -> Floats:
        out = np.zeros((len(x), len(rows)))
        for down, run, block in self._blocks(rows, columns):
            out[:, down] += x[:, run] @ block.T
        return out


def _dense(block: Any) -> Any:
    return block.toarray() if sparse.issparse(block) else np.asarray(block)
