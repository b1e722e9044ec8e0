"""Which coordinates of a kernel SVM's dual to solve for next, and how many."""

from __future__ import annotations

import math

import numpy as np

from ..._types import Floats, Indices
from .svm_block import newton_time
from .svm_problem import KernelDual

# The coordinates in a working set at first, and the fewest under a small cache budget.
FIRST_SIZE, LEAST_SIZE = 512, 64
# Until the support outgrows half of this size, a set of this size holds all of it.
SPARSE_SIZE = 128
# For each entry of a block: with its centred copy and its factor, it takes a quarter of the budget.
BLOCK_BYTES = 4 * 3 * 8
# Nanoseconds to read a cached entry of K.
CACHED_ENTRY = 0.15
# Sets double while their rows of K cost this many times as much as their block and its solution.
ROW_SHARE = 3
# They also double once the free coordinates have been visited this often.
MOST_VISITS = 12
# A set for Newton's method is larger than the number of free coordinates by this factor.
NEWTON_ROOM = 1.5


class WorkingSets:
    """Each set has the coordinates that most want to rise, and as many that want to fall.

    Up to half of it are free coordinates of the last set, since disjoint sets would zigzag. Each
    time that greedy steps have cost as much as Newton's method would on all free coordinates, one
    set holds all of those, and `is_for_newton`.

    While the support is small, the sets are too, and each `holds_support`.

    `violation` is the worst of the optimality conditions at the last choice.
    """

    def __init__(self, problem: KernelDual) -> None:
        self._problem = problem
        self._most = max(math.isqrt(problem.design.cache_bytes // BLOCK_BYTES), LEAST_SIZE)
        self._movable = np.flatnonzero(problem.costs)
        # One block costs less than the several that a problem just above that size would take.
        size = 2 * FIRST_SIZE if len(self._movable) <= 2 * FIRST_SIZE else FIRST_SIZE
        self._size, self._visits = min(size, self._most), 0
        self._greedy_time, self.is_for_newton = 0.0, False
        # The last set, from its newest member to its oldest.
        self._last = self._movable[:0]
        self.violation, self.holds_support = math.inf, False

    @property
    def is_whole(self) -> bool:
        """Whether one set holds every coordinate that can move."""
        return len(self._movable) <= self._size

    @property
    def n_in_pass(self) -> int:
        """The sets that it takes to visit every coordinate."""
        return math.ceil(len(self._movable) / self._size)

    def choose(self, u: Floats, slopes: Floats, greedy_time: float, is_stuck: bool) -> Indices:
        """The next set, given the dual's downhill slopes and the last set's greedy time."""
        lower, upper = self._problem.box
        can_rise, can_fall = u < upper, u > lower
        rises, falls = np.where(can_rise, slopes, -np.inf), np.where(can_fall, -slopes, -np.inf)
        worst = rises.max(), falls.max()
        self.violation = max(sum(worst) if self._problem.has_intercept else max(worst), 0)

        is_free = can_rise & can_fall
        n_free = int(np.count_nonzero(is_free))
        if is_stuck or self._should_grow(n_free, greedy_time):
            self._size, self._visits = min(2 * self._size, self._most), 0
        self._visits += self._size
        if self.is_whole:
            return self._movable

        self._greedy_time += greedy_time
        size = max(min(int(NEWTON_ROOM * n_free), self._most), self._size)
        is_due = is_stuck or self._greedy_time > newton_time(n_free, size)
        # A block with room to spare turns to Newton's method by itself.
        self.is_for_newton = is_due and n_free + LEAST_SIZE <= size < 4 * n_free
        is_small = 2 * int(np.count_nonzero(u)) <= SPARSE_SIZE < self._size
        self.holds_support = is_small and self._problem.has_intercept and not is_due
        if self.holds_support:
            kept, size = np.flatnonzero(u), SPARSE_SIZE
        elif self.is_for_newton:
            kept, self._greedy_time = np.flatnonzero(is_free), 0.0
        else:
            kept, size = self._last[is_free[self._last]][: self._size // 2], self._size
        rises[kept] = falls[kept] = -np.inf
        rising = _largest(rises, (size - len(kept)) // 2)
        falls[rising] = -np.inf
        falling = _largest(falls, size - len(kept) - len(rising))
        self._last = np.concatenate([rising, falling, kept])
        return np.sort(self._last)

    def _should_grow(self, n_free: int, greedy_time: float) -> bool:
        """Larger sets visit the free rows less often, which saves most if those miss the cache."""
        design, size = self._problem.design, self._size
        if size >= 2 * n_free:
            return False
        if self._visits > MOST_VISITS * max(size, n_free):
            return True
        misses = max(1 - design.kept_bytes / (4 * len(design) * n_free), 0)
        row_time = size * len(design) * (CACHED_ENTRY + misses * design.entry_cost(rough=True))
        return row_time > ROW_SHARE * (greedy_time + size**2 * (1 + design.entry_cost()))


def _largest(values: Floats, count: int) -> Indices:
    """Where the largest finite values are, at most `count` of them."""
    finite = np.flatnonzero(values > -np.inf)
    if len(finite) <= count:
        return finite
    return finite[np.argpartition(values[finite], -count)[-count:]]
