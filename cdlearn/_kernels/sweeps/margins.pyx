"""How far the rows of a support vector machine are from optimal, in the terms of `svm.problem`."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, sqrt

from ..work cimport share, team_size

# A row at a bound is set aside if its slope holds it there by this many typical violations.
cdef double SAFETY = 2


def check_rows(problem, const Py_ssize_t[::1] rows, const double[::1] dual,
               const double[::1] residuals):
    """What these rows add to the gap, how many are free, and which want to move or nearly do.

    `dual` has an entry for every row of the problem, and `residuals` for each of `rows`.
    """
    cdef const double[::1] sides = problem.sides, costs = problem.costs
    cdef const double[::1] curvature = problem.curvature
    cdef const double[::1] lower = problem.box[0], upper = problem.box[1]
    cdef bint is_squared = problem.is_squared, falls, rises
    cdef Py_ssize_t k, i, n = rows.shape[0], n_free, n_violated, n_kept = 0
    cdef int part, team = team_size(n, problem.design.n_threads)
    cdef double[:, ::1] sums = np.empty((team, 4))
    cdef double[::1] violations = np.empty(n)
    unsettled = np.empty(n, dtype=np.intp)
    cdef Py_ssize_t[::1] kept = unsettled
    cdef double u, error, lag, slope, least, gap, squares
    for part in prange(team, nogil=True, num_threads=team):
        gap, squares, n_free, n_violated = 0, 0, 0, 0
        for k in range(share(n, part, team), share(n, part + 1, team)):
            i = rows[k]
            u, error = dual[i], residuals[k] * (sides[i] * residuals[k] >= 0)
            # The slope of the row's loss, less its u.
            lag = costs[i] * (2 * error if is_squared else copysign(1, error)) - u
            gap = gap + lag * (curvature[i] * lag / 2 if is_squared else error)
            gap = gap + u * (error - residuals[k])

            slope, falls, rises = curvature[i] * u - residuals[k], u > lower[i], u < upper[i]
            # Negative for a row that its slope presses against a bound.
            violations[k] = max(slope if falls else -INFINITY, -slope if rises else -INFINITY)
            squares = squares + max(violations[k], 0) ** 2
            n_violated = n_violated + (violations[k] > 0)
            n_free = n_free + (falls & rises)
        sums[part, 0], sums[part, 1], sums[part, 2], sums[part, 3] = (
            gap, squares, n_violated, n_free)
    with nogil:
        for part in range(1, team):
            for k in range(4):
                sums[0, k] += sums[part, k]
        least = -SAFETY * sqrt(sums[0, 1] / sums[0, 2]) if sums[0, 1] > 0 else -INFINITY
        for k in range(n):
            kept[n_kept] = rows[k]
            n_kept += violations[k] >= least
    return sums[0, 0], int(sums[0, 3]), unsettled[:n_kept]
