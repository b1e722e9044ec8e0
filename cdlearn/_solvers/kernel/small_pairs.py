"""A short way for the many small SVMs of one class against another.

There `decomposition.py` would spend most of its time in calls from Python. Here one compiled call
solves all of a class's pairs, on blocks of K that they share. Whatever it does not soon finish is
left to the general solvers.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.kernel_design import KernelDesign
from ..._kernels.sweeps.small_svm import Pairs, Solver
from ..._types import Floats, Indices
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings

# A fit on so few rows gets every digit, whatever tol is.
FEW_ROWS = 200
# A pair may have so many rows, or more if K between its classes takes only these nanoseconds.
# Beyond that, it pays to compute only the rows of K that are needed.
MOST_ROWS, MOST_TIME = 1024, 2e6
# The share of those rows that one class may have.
LARGER_SHARE = 0.75
# The classes whose own blocks of K are held at one time have about this many rows in all.
GROUP_ROWS = 4096
# The short way is given up once it has failed this many times more than it has succeeded.
LEAST_TRIAL = 4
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
) -> Iterator[SolvedPair]:
    """The hinge loss with an intercept, from zero, given each class's rows."""
    sizes, tol = np.array([len(rows) for rows in members]), settings.tol
    affordable = 2 * math.isqrt(int(MOST_TIME / (1 + design.entry_cost())))
    largest = min(max(MOST_ROWS, affordable), math.isqrt(design.free_bytes // 32))
    small = np.flatnonzero((sizes > 0) & (sizes <= LARGER_SHARE * largest))
    small = small[sizes[small] + sizes[small].min(initial=largest) <= largest]
    if len(small) < 2:
        return
    violation = 0.0 if sizes.sum() <= FEW_ROWS else min(tol, 1e-2)
    size = min(largest, np.sort(sizes[small])[-2:].sum())
    solvers = [
        Solver(size) for _ in range(min(design.n_threads, design.free_bytes // (32 * size**2)))
    ]
    errors = np.array([design.take(rows).entry_error() for rows in members])
    n_tried = n_solved = 0
    numbers = np.cumsum(sizes[small[1:]]) // min(GROUP_ROWS, design.free_bytes // (32 * size))
    for group in np.split(small[1:], np.flatnonzero(np.diff(numbers)) + 1):
        squares = np.concatenate([design.block(members[c], members[c]).ravel() for c in group])
        places = np.cumsum(sizes[group] ** 2) - sizes[group] ** 2
        for first in small.tolist():
            is_paired = (group > first) & (sizes[group] + sizes[first] <= largest)
            if not len(others := group[is_paired]):
                continue
            columns = np.concatenate([members[c] for c in (first, *others)])
            band, starts = design.block(members[first], columns), sizes[[first, *others]].cumsum()
            error = np.maximum(errors[first], errors[others])
            pairs = Pairs(band, starts, squares, places[is_paired], costs[columns], error)
            pairs.solve(solvers, violation, tol, is_convex)
            yield from (solved := list(_solved(pairs, first, others, columns, starts)))
            n_tried, n_solved = n_tried + len(others), n_solved + len(solved)
            if 2 * n_solved + LEAST_TRIAL < n_tried:
                return


def _solved(
    pairs: Pairs, first: int, others: Indices, columns: Indices, starts: Indices
) -> Iterator[SolvedPair]:
    duals, results = np.asarray(pairs.duals), np.asarray(pairs.results)
    owners, places = duals.nonzero()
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
