"""The SVM on a few rows: the active-set method on their Gram matrix, in compiled code.

It frees one row at a time. The driver's `minimise_quadratic` would sweep, free nearly all rows of
this stiff matrix at once, and take longer: `benchmarks.overhead` has such fits.
"""

from __future__ import annotations

import math

from ..._kernels.data.scans import inner
from ..._kernels.linalg.active_set import ActiveSet
from ..._types import EPSILON, Floats
from .. import costs
from ..monitor import Monitor
from .problem import MarginPoint, SupportVectorDual

MOST_ROWS = 200
# The penalty on sum(u), in mean curvatures: each update of the intercept gains about this factor.
STIFFNESS = 100


def solve_few_rows(problem: SupportVectorDual, point: MarginPoint, monitor: Monitor) -> MarginPoint:
    """The optimum, or on badly scaled data some point that is no worse than this one."""
    u, gram, gradient, rho = point.dual.copy(), problem.design.gram(), point.gradient.copy(), 0.0
    if problem.has_intercept:
        rho = STIFFNESS * inner(problem.costs, problem.design.squared_norms) / problem.costs.sum()
        gram, gradient = gram + rho, gradient + point.intercept
    elif square := problem.constant_square:
        gram, gradient = gram + square, gradient + square * u.sum()
    method = ActiveSet(gram, problem.penalty, u, gradient)
    minimise_with_fixed_sum(method, u, gradient, rho, 0, costs.NEGLIGIBLE_TIME / costs.DENSE_ENTRY)
    solved = problem.examine(u)
    if not solved.certificate.gap < point.certificate.gap:
        monitor.n_epochs += 1
        return point
    monitor.spend(1, "gram")
    monitor.note("newton")
    return solved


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
