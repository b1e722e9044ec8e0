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

# Solving on a working set cuts its worst violation to this share, or to the second if that set is
# the whole problem, or holds the whole support.
REDUCTION, WHOLE_REDUCTION = 0.2, 1e-4
# Nanoseconds that are worth spending to get every digit of such a problem.
SPARE_TIME = 30 * costs.PYTHON_CALL
# Rounding may falsify the residuals by this share of the worst violation.
MOST_DRIFT = 0.1
# A stall takes this many epochs without a record, and so many passes over the coordinates.
PATIENCE, PATIENT_PASSES = 20, 2


def solve_by_decomposition(
    problem: KernelDual, u: Floats, settings: Settings
) -> tuple[Solution, MarginPoint]:
    """Minimise from a feasible u."""
    sets = WorkingSets(problem)
    patience = PATIENCE + PATIENT_PASSES * sets.n_in_pass
    monitor = Monitor(settings, patience)
    descent = _Descent(problem, u, sets, monitor)
    exact = None
    while True:
        # A few times on the way to a stall, fresh products and larger sets get their turn.
        is_stuck = (monitor.n_idle + 1) % (patience // 3) == 0
        point = problem.certify(descent.u, descent.products)
        is_due = is_stuck or descent.has_drifted or monitor.is_satisfied(point.certificate)
        if is_due and not descent.is_fresh:
            point = descent.refresh(point.intercept)
        exact = point if descent.is_fresh else exact
        if monitor.stops_at(point.certificate, point.model, point):
            break
        descent.advance(point.intercept, is_stuck)

    point = monitor.iterate
    solution = monitor.solution(point.dual, choose(settings, point.dual))
    if point is exact:
        return solution, point
    point = problem.examine(point.dual)
    if point.certificate.objective > problem.baseline:
        point = problem.examine(np.zeros(len(u)))
    certificate, reason = point.certificate, solution.stop_reason
    if reason != "callback":
        reason = monitor.stopping.final_reason(certificate, monitor.epochs_left <= 0)
    solution.history[-1, 2:] = certificate.objective, certificate.gap
    return replace(solution, x=point.dual, certificate=certificate, stop_reason=reason), point


class _Descent:
    """u, and a running value of K @ u, which `is_fresh` if it can bear a final certificate."""

    def __init__(self, problem: KernelDual, u: Floats, sets: WorkingSets, monitor: Monitor) -> None:
        self._problem, self._sets, self._monitor = problem, sets, monitor
        self._block: Block | None = None
        self._is_rough = not sets.is_whole
        self.u, self.products = u, problem.products(u, self._is_rough)
        self.is_fresh = not u.any()
        # A bound on the error of `products`, and an estimate of it since they were refreshed.
        self._error_bound = problem.design.entry_error(self._is_rough) * np.abs(u).sum()
        self._drift = 0.0

    @property
    def has_drifted(self) -> bool:
        """Whether the error of the running products may be what holds up progress."""
        return self._drift > MOST_DRIFT * self._sets.violation

    def refresh(self, intercept: float) -> MarginPoint:
        """Certify u, with exact products for all rows that may add to the objective or the gap."""
        problem, u = self._problem, self._problem.balanced(self.u)
        self._error_bound += problem.design.squared_norms.max() * np.abs(u - self.u).sum()
        self.u, self._drift, self.is_fresh = u, 0.0, True
        is_known, point = np.zeros(len(problem.design), dtype=bool), None
        # Exact products move the intercept, which may bring more rows near the margin.
        while True:
            depth = problem.sides * (problem.targets - self.products - intercept)
            matters = (u != 0) | ((depth >= -self._error_bound) & (problem.costs > 0))
            rows = np.flatnonzero((problem.by_row(matters) > 0) & ~is_known)
            if point is not None and not len(rows):
                return point
            products = self.products[: len(is_known)].copy()
            products[rows] = problem.design.gram_products(problem.by_row(u), at=rows)
            self.products, is_known[rows] = products[problem.samples], True
            problem.check_curvature(u, self.products)
            point = problem.certify(u, self.products)
            intercept = point.intercept

    def advance(self, intercept: float, is_stuck: bool) -> None:
        """Minimise over one working set."""
        problem, sets, u = self._problem, self._sets, self.u.copy()
        slopes = problem.targets - self.products - problem.curvature * u - intercept
        chosen = sets.choose(u, slopes, self._block.greedy_time if self._block else 0, is_stuck)
        if self._block is None or not np.array_equal(chosen, self._block.chosen):
            self._block = None  # Frees the memory first.
            self._block = Block(problem, chosen, sets.is_whole or sets.holds_support)
        reduction, spare_time = (WHOLE_REDUCTION, SPARE_TIME) if sets.is_whole else (REDUCTION, 0)
        reduction = WHOLE_REDUCTION if sets.holds_support else reduction
        spare_time = math.inf if sets.is_for_newton else spare_time
        moved, enough = u[chosen], reduction * sets.violation
        is_newton = self._block.minimise(moved, slopes[chosen], enough, spare_time)
        u[chosen] = moved
        self._monitor.spend(1, "working_sets")
        self._monitor.note("greedy")
        if is_newton:
            self._monitor.note("newton")
        if is_newton or sets.is_whole:
            u = problem.balanced(u)
        if sets.is_whole:
            # The other rows have no cost, so nothing depends on their products.
            self.products = np.zeros(len(u))
            self.products[chosen] = self._block.products(u[chosen])
            problem.check_curvature(u, self.products)
        else:
            self.products = self.products + self._increment(u - self.u, self._block)
        self.u, self.is_fresh = u, sets.is_whole

    def _increment(self, change: Floats, block: Block) -> Floats:
        """K @ change, as roughly as the violations allow."""
        problem, step = self._problem, change[block.chosen]
        expected = block.products(step)
        problem.check_curvature(step, expected, block.chosen)
        increment = problem.products(change, self._is_rough)
        # The block is exact, so it shows how rough the increment is.
        error = np.abs(increment[block.chosen] - expected).mean()
        if self._is_rough and error > MOST_DRIFT * REDUCTION * self._sets.violation:
            self._is_rough, error = False, 0.0
            increment = problem.products(change)
        self._drift = math.hypot(self._drift, error)
        self._error_bound += problem.design.entry_error(self._is_rough) * np.abs(change).sum()
        return increment
