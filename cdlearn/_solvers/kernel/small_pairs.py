"""A short way for the many small SVMs of one class against another.

There `decomposition.py` would spend most of its time in calls from Python. Here one compiled call
takes greedy steps for all of a class's pairs, on blocks of K that they share. Whatever those steps
do not soon finish is left to that solver.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.kernel_design import KernelDesign
from ..._kernels.sweeps.small_svm import Pairs
from ..._types import ROUNDING, Floats, Indices
from ..certificate import Certificate
from ..monitor import Solution
from ..settings import Choices, Settings
from .working_sets import FIRST_SIZE

# A fit on so few rows gets every digit, whatever tol is.
FEW_ROWS = 200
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
    design: KernelDesign, members: Sequence[Indices], costs: Floats, settings: Settings
) -> Iterator[SolvedPair]:
    """The hinge loss with an intercept, from zero, given each class's rows."""
    sizes, tol = np.array([len(rows) for rows in members]), settings.tol
    largest = min(2 * FIRST_SIZE, math.isqrt(design.free_bytes // 32))
    small = np.flatnonzero((sizes > 0) & (sizes < largest))
    violations = [min(10 * tol, 1e-2), tol / 10, tol / 1000]
    violations = [1000 * ROUNDING] if sizes.sum() <= FEW_ROWS else violations
    errors = np.array([design.take(rows).entry_error() for rows in members])
    n_tried = n_solved = 0
    numbers = np.cumsum(sizes[small]) // min(GROUP_ROWS, largest**2 // sizes[small].max(initial=1))
    for group in np.split(small, np.flatnonzero(np.diff(numbers)) + 1) if len(small) > 1 else ():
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
            pairs.solve(np.array(violations), tol, design.n_threads)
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
    for k, (intercept, objective, gap, floor, baseline) in enumerate(results.tolist()):
        if not math.isnan(gap):
            own = slice(bounds[k], bounds[k + 1])
            certificate = Certificate(objective, gap, floor, math.nan, baseline)
            ending = certificate, "tol", 1, histories[k], CHOICES, ("greedy",), intercept
            yield SolvedPair(first, int(others[k]), samples[own], Solution(values[own], *ending))
