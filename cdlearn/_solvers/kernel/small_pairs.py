"""A short way for the many small SVMs of one class against another.

There `decomposition.py` would spend most of its time in calls from Python. This one takes greedy
steps on the whole of K, and leaves to that solver whatever they do not soon finish.
"""

from __future__ import annotations

import numpy as np

from ..._data.kernel_design import KernelDesign
from ..._kernels.sweeps.greedy import descend_by_pairs
from ..._kernels.sweeps.small_svm import certify_hinge
from ..._types import LARGEST, ROUNDING, Floats
from ..certificate import Certificate
from ..monitor import Monitor, Solution
from ..settings import Choices, Settings
from ..svm.problem import MarginPoint
from .working_sets import FIRST_SIZE

# The greedy steps in a try, for each row. So few rows get every digit, whatever tol is.
STEPS_PER_ROW, FEW_ROWS = 10, 64
CHOICES = Choices("shuffle", 1, 1.0)


def solve_small_pair(
    design: KernelDesign, signs: Floats, costs: Floats, settings: Settings
) -> tuple[Solution, MarginPoint] | None:
    """The hinge loss with an intercept, from zero. None unless it is small and easily solved."""
    n, tol = len(signs), settings.tol
    if n > 2 * FIRST_SIZE or 32 * n * n > design.cache_bytes:
        return None
    gram, error, upper = design.gram(), design.entry_error(), costs * (signs > 0)
    u, residuals, monitor = np.zeros(n), signs.copy(), Monitor(settings)
    arguments = gram, upper - costs, upper, u, residuals
    is_few, most_steps = n <= FEW_ROWS, STEPS_PER_ROW * max(n, FEW_ROWS)
    for violation in (1000 * ROUNDING,) if is_few else (min(10 * tol, 1e-2), tol / 10, tol / 1000):
        if descend_by_pairs(*arguments, violation, most_steps, error + 1 / LARGEST) == most_steps:
            return None
        intercept, objective, gap, floor, baseline = certify_hinge(
            gram, signs, costs, u, residuals, error
        )
        certificate = Certificate(objective, gap, floor, baseline=baseline)
        # The dual objective is signs @ u - u @ K @ u / 2, so this tests the curvature along u.
        is_convex = objective - gap <= signs @ u
        if is_convex and max(gap, floor) <= certificate.allowed(tol):
            point = MarginPoint(certificate, residuals, signs - residuals, u, u, intercept)
            monitor.spend(1, "greedy")
            monitor.stops_at(certificate, point.model)
            return monitor.solution(u, CHOICES), point
    return None
