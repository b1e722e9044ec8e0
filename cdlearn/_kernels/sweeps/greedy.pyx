"""Greedy coordinate descent on a quadratic in a box, by single coordinates or by pairs.

The functions minimise u @ gram @ u / 2 - t @ u, and update u and its residuals t - gram @ u in
place. They stop after `most_steps`, or once no violation of the optimality conditions is above
`enough`, and return the number of steps taken.

Pairs are chosen as in Fan, Chen and Lin, "Working Set Selection Using Second Order Information for
Training Support Vector Machines".
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from ..simd cimport plain_axpy
from ..work cimport QUANTUM, spend


cdef inline double _barrier(bint has_room) noexcept nogil:
    """Added to a slope, it rules out a coordinate with no branch that is hard to predict."""
    return 0 if has_room else -INFINITY


cdef Py_ssize_t step_by_pairs(Quadratic q, double enough, Py_ssize_t most_steps,
                              double least_curvature) noexcept nogil:
    """Raise one coordinate and lower another by as much, which keeps sum(u)."""
    cdef Py_ssize_t i, j, k, n = q.n, n_steps = 0
    cdef double highest, steepest, slope, curvature, gain, step, rise_room, fall_room
    gram, lower, upper, u, residuals = q.gram, q.lower, q.upper, q.u, q.residuals
    diagonal, rises, falls = q.scratch, q.scratch + n, q.scratch + 2 * n
    for k in range(n):
        diagonal[k] = gram[k * n + k]
        rises[k], falls[k] = _barrier(u[k] < upper[k]), _barrier(u[k] > lower[k])
    while n_steps < most_steps:
        i, highest = 0, -INFINITY
        for k in range(n):
            if residuals[k] + rises[k] > highest:
                i, highest = k, residuals[k]
        # Its partner is the one that would gain most, slope**2 / curvature, but for the box.
        j, gain, steepest = -1, 0, 0
        for k in range(n):
            slope = highest - residuals[k] + falls[k]
            curvature = diagonal[i] + diagonal[k] - 2 * gram[i * n + k]
            if slope * fabs(slope) > gain * (fabs(curvature) + least_curvature):
                j, gain = k, slope * slope / (fabs(curvature) + least_curvature)
                steepest = max(steepest, slope)
        if steepest <= enough:
            for k in range(n):
                steepest = max(steepest, highest - residuals[k] + falls[k])
            if j < 0 or steepest <= enough:
                break

        curvature = max(diagonal[i] + diagonal[j] - 2 * gram[i * n + j], least_curvature)
        rise_room, fall_room = upper[i] - u[i], u[j] - lower[j]
        step = min((highest - residuals[j]) / curvature, rise_room, fall_room)
        u[i] = upper[i] if step == rise_room else min(u[i] + step, upper[i])
        u[j] = lower[j] if step == fall_room else max(u[j] - step, lower[j])
        rises[i], falls[i] = _barrier(u[i] < upper[i]), _barrier(u[i] > lower[i])
        rises[j], falls[j] = _barrier(u[j] < upper[j]), _barrier(u[j] > lower[j])
        plain_axpy(gram + i * n, -step, residuals, n)
        plain_axpy(gram + j * n, step, residuals, n)
        n_steps += 1
    return n_steps


def descend_by_pairs(const double[:, ::1] gram, const double[::1] lower, const double[::1] upper,
                     double[::1] u, double[::1] residuals, double enough, Py_ssize_t most_steps,
                     double least_curvature) -> int:
    """`step_by_pairs`, in runs between which Ctrl-C is heard."""
    cdef Py_ssize_t n = u.shape[0], n_steps = 0, asked = 0, taken = 0, spent = 0
    cdef double[::1] scratch = np.empty(3 * n)
    cdef Quadratic q = Quadratic(n, &gram[0, 0], &lower[0], &upper[0], &u[0], &residuals[0],
                                 &scratch[0])
    with nogil:
        while taken == asked and n_steps < most_steps:
            asked = min(most_steps - n_steps, 1 + <Py_ssize_t>QUANTUM // (4 * n))
            taken = step_by_pairs(q, enough, asked, least_curvature)
            n_steps += taken
            spend(&spent, 4 * n * taken)
    return n_steps


def descend_singly(const double[:, ::1] gram, const double[::1] lower, const double[::1] upper,
                   double[::1] u, double[::1] residuals, double enough, Py_ssize_t most_steps,
                   double least_curvature) -> int:
    """Minimise over the coordinate that would gain most, but for the box."""
    cdef Py_ssize_t i, k, n = u.shape[0], n_steps = 0, spent = 0
    cdef double[::1] diagonal = np.maximum(np.diagonal(gram), least_curvature)
    cdef double[::1] rises = np.empty(n), falls = np.empty(n)
    cdef double slope, gain, moved
    with nogil:
        for k in range(n):
            rises[k], falls[k] = _barrier(u[k] < upper[k]), _barrier(u[k] > lower[k])
        while n_steps < most_steps:
            i, gain = -1, 0
            for k in range(n):
                slope = max(rises[k] + residuals[k], falls[k] - residuals[k])
                if slope * fabs(slope) > gain * diagonal[k] and slope > enough:
                    i, gain = k, slope * slope / diagonal[k]
            if i < 0:
                break
            moved = min(max(u[i] + residuals[i] / diagonal[i], lower[i]), upper[i])
            plain_axpy(&gram[i, 0], u[i] - moved, &residuals[0], n)
            u[i], rises[i], falls[i] = moved, _barrier(moved < upper[i]), _barrier(moved > lower[i])
            n_steps += 1
            spend(&spent, 2 * n)
    return n_steps
