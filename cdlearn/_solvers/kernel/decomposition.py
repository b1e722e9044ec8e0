"""The fast solver for a kernel SVM: block descent on working sets of the worst violators.

Each epoch chooses some hundreds of coordinates, minimises over them on their block of K, and
updates K @ u with the rows of those that moved. That is the scheme of Wen, Shi, Li, He and Chen,
"ThunderSVM: A Fast SVM Library on GPUs and CPUs". The updates are in float32, so the certificate
that ends the run is computed afresh.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._types import Floats
from .. import costs
from ..monitor import Monitor, Solution
from ..settings import Settings
from ..svm.problem import MarginPoint
from ..sweeps.sweeper import choose
from .svm_block import Block
from .svm_problem import KernelDual
from .working_sets import WorkingSets

# Solving on a working set cuts its worst violation to this share.
REDUCTION = 0.2
# Nanoseconds that are worth spending to get every digit of a problem that is a single block.
SPARE_TIME = 100 * costs.PYTHON_CALL
# Rounding may falsify the residuals by this share of the worst violation.
MOST_DRIFT = 0.1
# Epochs without a record that make a stall.
PATIENCE = 30


def solve_by_decomposition(
    problem: KernelDual, u: Floats, settings: Settings
) -> tuple[Solution, MarginPoint]:
    """Minimise from a feasible u."""
    monitor = Monitor(settings, PATIENCE)
    descent = _Descent(problem, u, monitor)
    exact = None
    while True:
        point = problem.certify(descent.u, descent.products)
        if monitor.is_satisfied(point.certificate) or descent.has_drifted:
            point = exact = descent.refresh(point)
        if monitor.stops_at(point.certificate, point.model, point):
            break
        descent.advance(point.intercept)

    point = monitor.iterate
    solution = monitor.solution(point.dual, choose(settings, point.dual))
    if point is exact:
        return solution, point
    point = problem.examine(point.dual)
    certificate, reason = point.certificate, solution.stop_reason
    if reason != "callback":
        reason = monitor.stopping.final_reason(certificate, monitor.epochs_left <= 0)
    solution.history[-1, 2:] = certificate.objective, certificate.gap
    return replace(solution, x=point.dual, certificate=certificate, stop_reason=reason), point


class _Descent:
    """u, and a running value of K @ u."""

    def __init__(self, problem: KernelDual, u: Floats, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        self._sets = WorkingSets(problem)
        self._block: Block | None = None
        self._is_rough = not self._sets.is_whole
        self.u, self.products = u, problem.products(u, self._is_rough)
        # A bound on the error of `products`, and an estimate of it since they were refreshed.
        self._error_bound = problem.design.entry_error(self._is_rough) * np.abs(u).sum()
        self._drift = 0.0

    @property
    def has_drifted(self) -> bool:
        """Whether the error of the running products may be what holds up progress."""
        return self._is_stuck or self._drift > MOST_DRIFT * self._sets.violation

    @property
    def _is_stuck(self) -> bool:
        """True a few times on the way to a stall, so that the remedies get their turn."""
        return (self._monitor.n_idle + 1) % (PATIENCE // 4) == 0

    def refresh(self, point: MarginPoint) -> MarginPoint:
        """Certify u, with exact products for all rows that may add to the objective or the gap."""
        problem, u = self._problem, self._problem.balanced(self.u)
        self._error_bound += problem.design.squared_norms.max() * np.abs(u - self.u).sum()
        # The intercept can be as far off as a product.
        depth = problem.sides * (problem.targets - self.products - point.intercept)
        matters = (u != 0) | ((depth >= -3 * self._error_bound) & (problem.costs > 0))
        rows = np.flatnonzero(problem.by_row(matters))
        products = self.products[: len(problem.design)].copy()
        if u.any():
            products[rows] = problem.design.gram_products(problem.by_row(u), at=rows)
        self.u, self.products, self._drift = u, np.resize(products, len(u)), 0.0
        problem.check_curvature(u, self.products)
        return problem.certify(u, self.products)

    def advance(self, intercept: float) -> None:
        """Minimise over one working set."""
        problem, u = self._problem, self.u.copy()
        slopes = problem.targets - self.products - problem.curvature * u - intercept
        chosen = self._sets.choose(u, slopes, self._is_stuck)
        if self._block is None or not np.array_equal(chosen, self._block.chosen):
            self._block = None  # Frees the memory first.
            self._block = Block(problem, chosen)
        moved = u[chosen]
        spare_time = SPARE_TIME if self._sets.is_whole else 0
        enough = REDUCTION * self._sets.violation
        is_newton = self._block.minimise(moved, slopes[chosen], enough, spare_time)
        u[chosen] = moved
        self._monitor.spend(1, "working_sets")
        self._monitor.note("greedy")
        if is_newton:
            self._monitor.note("newton")
            u = problem.balanced(u)
        self._move_to(u, self._block)

    def _move_to(self, u: Floats, block: Block) -> None:
        problem, chosen, change = self._problem, block.chosen, u - self.u
        step = change[chosen]
        expected = block.products(step)
        problem.check_curvature(step, expected)
        increment = problem.products(change, self._is_rough)
        # The block is exact, so it shows how rough the increment is.
        error = np.abs(increment[chosen] - expected).mean()
        if self._is_rough and error > MOST_DRIFT * REDUCTION * self._sets.violation:
            self._is_rough, error = False, 0.0
            increment = problem.products(change)
        self._drift = math.hypot(self._drift, error)
        self._error_bound += problem.design.entry_error(self._is_rough) * np.abs(change).sum()
        self.u, self.products = u, self.products + increment
