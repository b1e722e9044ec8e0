"""The SVM on a few rows: compiled methods on their Gram matrix.

Under a free intercept, `small_svm.Solver` goes first. The active-set method frees one row at a
time. The driver's `minimise_quadratic` would sweep, free nearly all rows of this stiff matrix at
once, and take longer: `benchmarks.overhead` has such fits.
"""

from __future__ import annotations

import math

import numpy as np

from ..._kernels.data.scans import inner
from ..._kernels.linalg.active_set import ActiveSet
from ..._kernels.sweeps.small_svm import Solver
from ..._types import EPSILON, Floats
from .. import costs
from ..monitor import Monitor
from .problem import MarginPoint, SupportVectorDual

# The most coordinates for the active-set method, and for `Solver`.
MOST_ROWS, MOST_FOR_PAIRS = 200, 1024
# The penalty on sum(u), in mean curvatures: each update of the intercept gains about this factor.
STIFFNESS = 100


def has_few_rows(problem: SupportVectorDual) -> bool:
    """Whether to try `solve_few_rows` first."""
    design = problem.design
    # Sweeps are quick where the features outnumber the rows.
    most = MOST_FOR_PAIRS if _suits_pairs(problem) and design.length < len(design) else MOST_ROWS
    return len(design) <= min(most, design.source.gram_capacity)


def _suits_pairs(problem: SupportVectorDual) -> bool:
    return problem.has_intercept and not problem.is_squared


def solve_few_rows(problem: SupportVectorDual, point: MarginPoint, monitor: Monitor) -> MarginPoint:
    """The optimum, or on badly scaled data some point that is no worse than this one."""
    solved, gram, methods = point, problem.design.gram(), ["newton"]
    if _suits_pairs(problem):
        u, slopes, solver = point.dual.copy(), problem.targets - point.gradient, Solver(len(gram))
        solver.descend(np.ascontiguousarray(gram), *problem.box, u, slopes, 0.0)
        solved, methods = problem.examine(u), ["greedy"] + ["newton"] * solver.has_used_newton
    if len(gram) <= MOST_ROWS and not monitor.is_satisfied(solved.certificate):
        solved, methods = _by_active_set(problem, point, gram), ["newton"]
    if not solved.certificate.gap < point.certificate.gap:
        monitor.n_epochs += 1
        return point
    monitor.spend(1, "gram")
    for method in methods:
        monitor.note(method)
    return solved


def _by_active_set(problem: SupportVectorDual, point: MarginPoint, gram: Floats) -> MarginPoint:
    u, gradient, rho = point.dual.copy(), point.gradient.copy(), 0.0
    if problem.has_intercept:
        rho = STIFFNESS * inner(problem.costs, problem.design.squared_norms) / problem.costs.sum()
        gram, gradient = gram + rho, gradient + point.intercept
    elif square := problem.constant_square:
        gram, gradient = gram + square, gradient + square * u.sum()
    method = ActiveSet(gram, problem.penalty, u, gradient)
    minimise_with_fixed_sum(method, u, gradient, rho, 0, costs.NEGLIGIBLE_TIME / costs.DENSE_ENTRY)
    return problem.examine(u)


def minimise_with_fixed_sum(
    method: ActiveSet, u: Floats, gradient: Floats, rho: float, total: float, work_limit: float
) -> None:
    """The method of multipliers for sum(u) = total, on a Gram matrix to which rho was added."""
    for _ in range(math.ceil(-math.log(EPSILON, STIFFNESS))):
        is_solved = method.minimise(work_limit)
        excess = u.sum() - total
        if not (is_solved and rho and abs(excess) > 16 * EPSILON * abs(u).sum()):
            break
        gradient += rho * excess
