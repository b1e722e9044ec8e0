"""A short way for the SVMs of one class against another, if they are small or have few supports.

There `decomposition.py` would spend most of its time in calls from Python. Here one compiled call
solves many of a class's pairs. Classes that lie well apart need few entries of K, so those are
first computed on demand. Then small pairs get blocks of K, which they share. Whatever neither way
soon finishes is left to the general solvers.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.kernel_design import KernelDesign
from ..._kernels.sweeps.class_pairs import Pairs
from ..._kernels.sweeps.small_svm import MOST_ROUNDS, Solver
from ..._types import Floats, Indices
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings

# A fit on so few rows gets every digit, whatever tol is.
FEW_ROWS = 200
# A pair may have so many rows, or more if K between its classes takes only these nanoseconds and K
# within them serves several pairs. Beyond that, it pays to compute only the needed rows of K.
MOST_ROWS, MOST_TIME = 1024, 2e6
# The share of those rows that one class may have.
LARGER_SHARE = 0.75
# The classes whose own blocks of K are held at one time have about this many rows in all.
GROUP_ROWS = 4096
# The short way is given up once it has failed this many times more than it has succeeded.
LEAST_TRIAL = 4
# K on demand is tried from so many rows in a pair, with working sets of at most this size.
LEAST_ON_DEMAND, MOST_CHOSEN = 400, 128
# A round on demand takes about these nanoseconds for each row, and so many of its entries of K.
ROW_TIME, COLUMNS, LINEAR_COLUMNS = 10, 64, 6
# A pair is deaf to Ctrl-C, so a round may take only these nanoseconds.
ROUND_TIME = 1e8 / MOST_ROUNDS
# The pairs that are tried on demand before any has succeeded.
FIRST_BATCH = 2
CHOICES = Choices("shuffle", 1, 1.0)


class SolvedPair(NamedTuple):
    """The solution's x has the duals of these `samples`, which rise. All others are zero."""

    earlier: int
    later: int
    samples: Indices
    solution: Solution


def solve_small_pairs(
    design: KernelDesign,
    members: Sequence[Indices],
    costs: Floats,
    settings: Settings,
    is_convex: bool,
    may_store: bool = True,
) -> Iterator[SolvedPair]:
    """The hinge loss with an intercept, from zero, given each class's rows."""
    pairs = _ClassPairs(design, members, costs, settings.tol, is_convex)
    if is_convex:
        yield from pairs.solve_on_demand()
    if may_store:
        yield from pairs.solve_stored()


class _ClassPairs:
    """`_is_left` marks the earlier and the later class of each pair that is not yet solved."""

    def __init__(
        self,
        design: KernelDesign,
        members: Sequence[Indices],
        costs: Floats,
        tol: float,
        is_convex: bool,
    ) -> None:
        self._design, self._members, self._costs = design, members, costs
        self._sizes = sizes = np.array([len(rows) for rows in members])
        self._goals = 0.0 if sizes.sum() <= FEW_ROWS else min(tol, 1e-2), tol, is_convex
        self._is_left = np.triu(np.outer(sizes, sizes) > 0, 1)
        self._errors = np.array([design.take(rows).entry_error() for rows in members])

    def solve_on_demand(self) -> Iterator[SolvedPair]:
        """Those with few support vectors, for as long as most prove to be such."""
        design, sizes = self._design, self._sizes[:, None] + self._sizes
        is_linear = design.kernel.function == "linear"
        row_time = ROW_TIME + design.entry_cost() * (LINEAR_COLUMNS if is_linear else COLUMNS)
        is_suited = self._is_left & (sizes >= LEAST_ON_DEMAND) & (sizes * row_time <= ROUND_TIME)
        if not is_suited.any():
            return
        size = sizes[is_suited].max()
        n_solvers = min(design.n_threads, is_suited.sum(axis=1).max())
        readers = [design.matrix.reader(size, MOST_CHOSEN) for _ in range(n_solvers)]
        if readers[0] is None:
            return
        solvers, lead = [Solver(size, reader) for reader in readers], 0
        for first in np.flatnonzero(is_suited.any(axis=1)).tolist():
            waiting = np.flatnonzero(is_suited[first])
            while len(waiting):
                # Batches grow with success, so that data with no such pairs lose little time.
                count = FIRST_BATCH + 4 * lead
                others, waiting = waiting[:count], waiting[count:]
                yield from (solved := self._solve(first, others, solvers))
                if (lead := lead + 2 * len(solved) - len(others)) < 0:
                    return

    def solve_stored(self) -> Iterator[SolvedPair]:
        """Those whose K is small."""
        design, members, sizes = self._design, self._members, self._sizes
        is_shared = self._is_left.sum() > len(sizes)
        affordable = is_shared * 2 * math.isqrt(int(MOST_TIME / (1 + design.entry_cost())))
        largest = min(max(MOST_ROWS, affordable), math.isqrt(design.free_bytes // 32))
        is_small, totals = sizes <= LARGER_SHARE * largest, sizes[:, None] + sizes
        is_suited = self._is_left & np.outer(is_small, is_small) & (totals <= largest)
        if not is_suited.any():
            return
        size, later = totals[is_suited].max(), np.flatnonzero(is_suited.any(axis=0))
        solvers = [
            Solver(size) for _ in range(min(design.n_threads, design.free_bytes // (32 * size**2)))
        ]
        lead = 0
        numbers = np.cumsum(sizes[later]) // min(GROUP_ROWS, design.free_bytes // (32 * size))
        for group in np.split(later, np.flatnonzero(np.diff(numbers)) + 1):
            squares = np.concatenate([design.block(members[c], members[c]).ravel() for c in group])
            places = np.cumsum(sizes[group] ** 2) - sizes[group] ** 2
            for first in np.flatnonzero(is_suited[:, group].any(axis=1)).tolist():
                others = group[is_paired := is_suited[first, group]]
                solved = self._solve(first, others, solvers, (squares, places[is_paired]))
                yield from solved
                if (lead := lead + 2 * len(solved) - len(others)) < -LEAST_TRIAL:
                    return

    def _solve(
        self,
        first: int,
        others: Indices,
        solvers: list[Solver],
        squares: tuple[Floats, Indices] | None = None,
    ) -> list[SolvedPair]:
        design, errors = self._design, np.maximum(self._errors[first], self._errors[others])
        columns = np.concatenate([self._members[c] for c in (first, *others)])
        starts = self._sizes[[first, *others]].cumsum()
        pairs = Pairs(design.ids[columns], starts, self._costs[columns], errors)
        if squares is not None:
            pairs.store(design.block(self._members[first], columns), *squares)
        pairs.solve(solvers, *self._goals)
        solved = list(_solved(pairs, first, others, columns, starts))
        self._is_left[first, [pair.later for pair in solved]] = False
        return solved


def _solved(
    pairs: Pairs, first: int, others: Indices, columns: Indices, starts: Indices
) -> Iterator[SolvedPair]:
    duals, results = np.asarray(pairs.duals), np.asarray(pairs.results)
    owners, places = np.divmod(np.flatnonzero(duals != 0), duals.shape[1])
    samples = columns[places + (places >= starts[0]) * (starts[owners] - starts[0])]
    order = np.argsort(owners * (columns.max() + 1) + samples)
    values, samples = duals[owners, places][order], samples[order]
    bounds = owners.searchsorted(np.arange(len(others) + 1)).tolist()
    histories = np.ones((len(others), 1, 4))
    histories[:, 0, 1], histories[:, 0, 2:] = time.perf_counter(), results[:, 1:3]
    for k, (intercept, *fields, has_used_newton, meets_tol) in enumerate(results.tolist()):
        if not math.isnan(intercept):
            own = slice(bounds[k], bounds[k + 1])
            methods = ("greedy", "newton") if has_used_newton else ("greedy",)
            reason = "tol" if meets_tol else "rounding"
            ending = Certificate(*fields), reason, 1, histories[k], CHOICES, methods, intercept
            yield SolvedPair(first, int(others[k]), samples[own], Solution(values[own], *ending))
