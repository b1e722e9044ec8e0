"""Forward-backward sweeps on vectors that are known only by their inner products.

Section 5.3 of Salzo and Villa, "Parallel Random Block-Coordinate Forward-Backward Algorithm: A
Unified Convergence Analysis". An epoch is cut into parts of some hundreds of draws. Each part
gets its gradient by one product with K, and is swept on its own block of K. So the iterates are
those of a sweep on all of K, which is never formed.
"""

from __future__ import annotations

import math

import numpy as np

from ..._data.dataset import Dataset
from ..._data.kernel_design import KernelDesign
from ..._kernels.data.scans import inner
from ..._kernels.data.storage import from_dense, from_gram
from ..._kernels.penalties.penalty import BoxedQuadratic
from ..._kernels.sweeps.sweep import sweep
from ..._types import LARGEST, Floats, Indices
from ..settings import Choices, Settings
from .sweeper import Sweeper

# The draws in a part: enough for its product with K to run at the speed of matrix products.
PART_SIZE, SMALLEST_PART = 256, 8


class CentredGram:
    """The inner products of a kernel's rows, less their mean under `weights` if there are any.

    Coordinate i stands for row i % n, as a tube has each row twice.
    """

    def __init__(self, design: KernelDesign, n_coordinates: int, weights: Floats | None) -> None:
        self.design, self._rows = design, np.arange(n_coordinates, dtype=np.intp) % len(design)
        # Each coordinate's inner product with the mean, and what is added to every entry.
        self._overlap, self.constant = np.zeros(n_coordinates), 0.0
        if weights is not None:
            shares = weights / weights.sum()
            self._overlap = design.gram_products(self._by_row(shares))[self._rows]
            self.constant = inner(shares, self._overlap)

    def _by_row(self, x: Floats) -> Floats:
        return x.reshape(-1, len(self.design)).sum(axis=0)

    def mean_score(self, x: Floats) -> float:
        """The inner product of the rows' mean with their combination by x."""
        return inner(self._overlap, x)

    def diagonal(self) -> Floats:
        squares = self.design.squared_norms[self._rows] - 2 * self._overlap + self.constant
        return np.maximum(squares, 0)

    def block(self, ids: Indices) -> Floats:
        block = self.design.take(self._rows[ids]).gram()
        block -= self._overlap[ids]
        block -= self._overlap[ids, None] - self.constant
        return block

    def products(self, x: Floats, at: Indices) -> Floats:
        """Some entries of the product with x."""
        plain = self.design.gram_products(self._by_row(x), at=self._rows[at])
        return plain - self.mean_score(x) - (self._overlap[at] - self.constant) * x.sum()


class GramSweeper(Sweeper):
    """Epochs on x @ gram @ x / 2 + slope * sum(x) + penalty(x)."""

    _penalty: BoxedQuadratic

    def __init__(
        self, gram: CentredGram, penalty: BoxedQuadratic, settings: Settings, choices: Choices
    ) -> None:
        self._gram, design, squares = gram, gram.design, gram.diagonal()
        rounding = max(4 * design.entry_error(), 1 / LARGEST)
        self._is_empty = squares <= rounding
        # A kernel has no sparsity to lengthen the steps. The step rules see its worst case:
        # vectors of the same lengths that all lie on one line.
        lengths = from_dense(np.sqrt(squares + rounding)[:, None])
        on_a_line = Dataset(lengths, False, None, False, design.n_threads, for_rows=True).rows
        super().__init__(on_a_line, penalty, settings, choices, settings.seed)
        # A block and its temporary copies keep to the cache budget.
        self._part_size = min(PART_SIZE, max(math.isqrt(design.cache_bytes // 32), SMALLEST_PART))

    def start(self, x: Floats) -> Floats:
        """A copy of x that is solved on the empty vectors, which "importance" never draws."""
        return np.where(self._is_empty, self._penalty.proximal(x, self.step), x)

    def run_epoch(self, x: Floats, slope: float = 0.0) -> float:
        """Update x in place, and return the movement."""
        movement = 0.0
        for ids, draws in self._sampler.next_epoch_in_parts(self._part_size):
            part, gradient = x[ids], self._gram.products(x, ids) + slope
            if len(ids) > self._part_size:
                movement += self._move_at_once(ids, part, gradient)
            else:
                movement += sweep(
                    from_gram(self._gram.block(ids)), self._penalty.take(ids), draws,
                    self.step[ids], part, gradient, 1, self._monotone, self._n_threads,
                )  # fmt: skip
            x[ids] = part
        return movement

    def _move_at_once(self, ids: Indices, part: Floats, gradient: Floats) -> float:
        """The step of one batch whose block would be too large. It needs none."""
        penalty, step = self._penalty.take(ids), self.step[ids]
        new = penalty.proximal(part - step * gradient, step)
        change = new - part
        if self._monotone:
            spread = np.zeros(len(self.step))
            spread[ids] = change
            shift = self._gram.products(spread, ids)
            if inner(change, gradient + shift / 2) + penalty.total_change(part, new) > 0:
                return 0.0
        part[:] = new
        return inner(change, change / step)
