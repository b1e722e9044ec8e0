"""Which coordinates of a kernel SVM's dual to solve for next, and how many."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Floats, Indices
from .svm_problem import KernelDual

# The coordinates in a working set at first, and the fewest under a small cache budget.
FIRST_SIZE, LEAST_SIZE = 512, 64
# For each entry of a block: with its centred copy and its factor, it takes a quarter of the budget.
BLOCK_BYTES = 4 * 3 * 8
# Sets double once the free coordinates have been visited this often: the blocks are too coupled.
MOST_VISITS = 20
# Nanoseconds to read a cached entry of K, and to solve on a block, for each of its entries.
CACHED_ENTRY, SOLVED_ENTRY = 0.15, 2.0


class WorkingSets:
    """Each set has the coordinates that most want to rise, and as many that want to fall.

    Up to half of it are free coordinates of the last set, since disjoint sets would zigzag.
    `violation` is the worst of the optimality conditions at the last choice.
    """

    def __init__(self, problem: KernelDual) -> None:
        self._problem = problem
        self._most = max(math.isqrt(problem.design.cache_bytes // BLOCK_BYTES), LEAST_SIZE)
        self._movable = np.flatnonzero(problem.costs)
        # One block costs less than the several that a problem just above that size would take.
        size = 2 * FIRST_SIZE if len(self._movable) <= 2 * FIRST_SIZE else FIRST_SIZE
        self._size, self._visits = min(size, self._most), 0
        # The last set, from its newest member to its oldest.
        self._last = self._movable[:0]
        self.violation = math.inf

    @property
    def is_whole(self) -> bool:
        """Whether one set holds every coordinate that can move."""
        return len(self._movable) <= self._size

    @property
    def n_in_pass(self) -> int:
        """The sets that it takes to visit every coordinate."""
        return math.ceil(len(self._movable) / self._size)

    def choose(self, u: Floats, slopes: Floats, is_stuck: bool) -> Indices:
        """The next set, given the downhill slopes of the dual at the best intercept."""
        lower, upper = self._problem.box
        can_rise, can_fall = u < upper, u > lower
        rises, falls = np.where(can_rise, slopes, -np.inf), np.where(can_fall, -slopes, -np.inf)
        worst = rises.max(), falls.max()
        self.violation = max(sum(worst) if self._problem.has_intercept else max(worst), 0)

        is_free = can_rise & can_fall
        if is_stuck or self._should_grow(np.count_nonzero(is_free)):
            self._size, self._visits = min(2 * self._size, self._most), 0
        self._visits += self._size
        if self.is_whole:
            return self._movable
        kept = self._last[is_free[self._last]][: self._size // 2]
        rises[kept] = falls[kept] = -np.inf
        rising = _largest(rises, (self._size - len(kept)) // 2)
        falls[rising] = -np.inf
        falling = _largest(falls, self._size - len(kept) - len(rising))
        self._last = np.concatenate([rising, falling, kept])
        return np.sort(self._last)

    def _should_grow(self, n_free: int) -> bool:
        """Larger sets visit the free rows less often, which saves most if those miss the cache."""
        design = self._problem.design
        if self._size >= 2 * n_free:
            return False
        misses = max(1 - design.kept_bytes / (4 * len(design) * n_free), 0)
        row_cost = len(design) * (CACHED_ENTRY + misses * design.entry_cost(rough=True))
        block_cost = self._size * (SOLVED_ENTRY + design.entry_cost())
        return row_cost > 4 * block_cost or self._visits > MOST_VISITS * max(self._size, n_free)


def _largest(values: Floats, count: int) -> Indices:
    """Where the largest finite values are, at most `count` of them."""
    finite = np.flatnonzero(values > -np.inf)
    if len(finite) <= count:
        return finite
    return finite[np.argpartition(values[finite], -count)[-count:]]
