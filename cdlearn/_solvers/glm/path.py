"""Least squares under a falling sequence of elastic net penalties.

They are solved a stretch at a time, on one pool of coordinates whose Gram matrix and factor
serve the whole stretch. One scan of X at its end vouches for the coordinates left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels.penalties.penalty import ElasticNet
from ..._types import Floats, Indices
from .. import costs
from ..certificate import Point
from ..monitor import Solution
from ..settings import Settings
from ..sweeps.plain import solve_plain
from .chord import Scan, count_vouched
from .least_squares import PenalisedLeastSquares
from .stretch import Stretch
from .working_sets import solve_with_working_sets

FIRST_STRETCH, LONGEST_STRETCH, STRETCH_GROWTH = 8, 20, 4
# With no Gram matrix to share, a long stretch only risks work on the wrong pool.
UNFACTORED_STRETCH = 4
# A pool is the support and this many more, or this part of it more if that is larger.
SPARE_COORDINATES, SPARE_PART = 100, 0.8
# Of sparse columns it also takes those whose pull is this near the last threshold.
NEARLY_ACTIVE = 0.8
# A dense pool of all columns is considered from this cost of a scan, in nanoseconds.
COSTLY_SCAN = 30_000


class Step(NamedTuple):
    """The solution for one penalty. Its x has only the coordinates `where`; the rest are 0."""

    where: Indices
    solution: Solution

    def whole_x(self, size: int) -> Floats:
        x = np.zeros(size)
        x[self.where] = self.solution.x
        return x


def follow_path(
    problem: PenalisedLeastSquares, penalties: Sequence[ElasticNet], x: Floats, settings: Settings
) -> Iterator[Step]:
    """Solve the problem under each penalty in turn, from x."""
    has_thresholds = min(penalty.l1 for penalty in penalties) * penalties[0].weights.min() > 0
    by_stretches = has_thresholds and settings.solver == "auto" and not settings.steers_sweeps
    done, length, scan, accuracy = 0, FIRST_STRETCH, None, 1.0
    while done < len(penalties):
        planned, steps = penalties[done : done + length], []
        first = replace(problem, penalty=planned[0])
        if by_stretches and scan is None:
            point = first.examine(x)
            scan = None if _stays_empty(x, point) else Scan(point.residual, point.gradient)
        if scan is not None:
            pool = _pool(problem, x, scan, planned[-1], len(penalties) - done)
            if len(pool) > problem.design.source.gram_capacity:
                planned = planned[:UNFACTORED_STRETCH]
                pool = _pool(problem, x, scan, planned[-1], len(penalties) - done)
            stretch = Stretch(problem, pool, x, scan, settings, accuracy)
            solutions, residuals = stretch.run(planned)
            count, scan = count_vouched(problem.design, pool, planned, scan, residuals)
            count, accuracy = len(solutions) if count is None else count, stretch.accuracy
            steps = [Step(pool, solution) for solution in solutions[:count]]
            is_whole = count == len(planned)
            length = min(length + STRETCH_GROWTH, LONGEST_STRETCH) if is_whole else max(count, 2)
        if not steps:
            solve = solve_with_working_sets if settings.solver == "auto" else solve_plain
            solution = solve(first, x, settings)
            where, scan = np.flatnonzero(solution.x), None
            steps = [Step(where, replace(solution, x=solution.x[where]))]
        yield from steps
        x, done = steps[-1].whole_x(len(x)), done + len(steps)


def _stays_empty(x: Floats, point: Point) -> bool:
    """A stretch could lift a coordinate from its very threshold by a rounding error."""
    return point.certificate.gap <= point.certificate.floor and not x.any()


def _pool(
    problem: PenalisedLeastSquares, x: Floats, scan: Scan, last: ElasticNet, n_left: int
) -> Indices:
    """The support, and the coordinates that a falling penalty would free first."""
    design = problem.design
    if design.is_dense and len(design) < design.length:
        a_scan = costs.epoch(design)
        if a_scan > COSTLY_SCAN and costs.gram(design) < n_left * a_scan:
            return np.arange(len(x))
    pull = (-scan.gradient if last.positive else np.abs(scan.gradient)) / last.weights
    support = np.flatnonzero(x != 0)
    pull[support] = np.inf
    near = np.flatnonzero(pull > last.l1 / 2)
    size = len(support) + max(SPARE_COORDINATES, int(SPARE_PART * len(support)))
    if len(x) <= size:
        return np.arange(len(x))
    if not design.is_dense:
        # Sparse columns are nearly orthogonal, so their pulls hardly change along the way.
        size = max(size, min(4 * size, int(np.count_nonzero(pull[near] > NEARLY_ACTIVE * last.l1))))
    if size < len(near):
        near = near[np.argpartition(pull[near], -size)[-size:]]
    if len(near) == 0:
        return np.array([np.argmax(pull)])
    return near[np.argsort(-design.squared_norms[near], kind="stable")]
