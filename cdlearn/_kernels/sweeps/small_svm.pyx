"""The certificate of `kernel/svm_problem.py` in one call, for the hinge loss with an intercept."""

from libc.math cimport fabs

from ..simd cimport plain_axpy

from ..._types import ROUNDING


cdef double _best_intercept(kinks, const double[::1] costs, double positive):
    """A weighted quantile of the residuals: the middle of the interval, if one is best."""
    cdef const Py_ssize_t[::1] order = kinks.argsort()
    cdef Py_ssize_t k, first = -1
    cdef double total = 0
    for k in range(order.shape[0]):
        total += costs[order[k]]
        if first < 0 and total >= positive * (1 - 1e-13):
            first = k
        if total >= positive * (1 + 1e-13):
            break
    return (kinks[order[first if first >= 0 else k]] + kinks[order[k]]) / 2


def certify_hinge(const double[:, ::1] gram, const double[::1] signs, const double[::1] costs,
                  const double[::1] u, residuals, double entry_error):
    """The best intercept, objective, gap, floor and baseline. It renews the `residuals`."""
    cdef double[::1] r = residuals
    cdef Py_ssize_t k, n = u.shape[0]
    cdef double positive = 0, negative = 0, total = 0, size = 0, objective = 0, gap = 0, floor = 0
    cdef double depth, loss, rounding = ROUNDING
    r[:] = signs
    for k in range(n):
        if u[k] != 0:
            plain_axpy(&gram[k, 0], -u[k], &r[0], n)
        positive += costs[k] * (signs[k] > 0)
        negative += costs[k] * (signs[k] < 0)
        total, size = total + u[k], size + fabs(u[k])
    cdef double intercept = _best_intercept(residuals, costs, positive)
    cdef double noise = entry_error * size + rounding * (1 + fabs(intercept))
    for k in range(n):
        depth = signs[k] * (r[k] - intercept)
        loss = costs[k] * max(depth, 0)
        objective += u[k] * (signs[k] - r[k]) / 2 + loss
        gap += (costs[k] * (depth > 0) - fabs(u[k])) * depth
        floor += fabs(u[k]) * noise + costs[k] * min(max(depth + noise, 0), noise)
    baseline = (1 - rounding) * 2 * min(positive, negative)
    return intercept, objective, gap + fabs(intercept * total), floor, baseline
