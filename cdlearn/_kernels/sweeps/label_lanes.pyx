"""Dual coordinate descent for the SVMs of several labels at once, in float32.

A feature's coefficients for all the labels fill one cache line, so a sparse row costs about as
much for all as for two. The notation is that of `svm.problem`, with a = |u|.
"""

import numpy as np

from ..data.storage cimport LEAD, Compressed, fetch
from ..simd cimport simd_prefetch
from ..work cimport VISIT, spend
from .samplers cimport Sampler

cpdef enum:
    N_LANES = 16


cdef extern from *:
    """
    /* Left to itself, GCC makes scalar code of sums that stay in registers. */
    #if defined(__GNUC__) && !defined(CDLEARN_SCALAR)
    typedef float lane_part __attribute__((vector_size(16), aligned(4)));
    #else
    typedef float lane_part;
    #endif
    typedef struct { lane_part parts[64 / sizeof(lane_part)]; } Lanes;

    static inline void lanes_axpy(float value, const Lanes *x, Lanes *y) {
        for (size_t t = 0; t < 64 / sizeof(lane_part); t++) y->parts[t] += value * x->parts[t];
    }
    """
    ctypedef struct Lanes:
        pass
    void lanes_axpy(float value, const Lanes* x, Lanes* y) noexcept nogil


cdef inline void _add_scores(Compressed A, Py_ssize_t i, const Lanes* w,
                             float* scores) noexcept nogil:
    """scores += A_i @ w"""
    cdef Lanes sums = (<Lanes*>scores)[0]
    cdef Py_ssize_t k
    values, indices = A.values, A.indices
    for k in range(A.start[i], A.stop[i]):
        lanes_axpy(<float>values[k], w + indices[k], &sums)
    (<Lanes*>scores)[0] = sums


cdef inline void _move(Compressed A, Py_ssize_t i, Py_ssize_t upcoming, const float* changes,
                       Lanes* w) noexcept nogil:
    """w += outer(A_i, changes), while the upcoming row's part of w is fetched."""
    cdef Lanes own = (<const Lanes*>changes)[0]
    cdef Py_ssize_t k, ahead = A.start[upcoming], last = A.stop[upcoming] - 1
    values, indices = A.values, A.indices
    if last < ahead:
        ahead = last = A.start[i]
    for k in range(A.start[i], A.stop[i]):
        simd_prefetch(w + indices[min(ahead, last)])
        ahead += 1
        lanes_axpy(<float>values[k], &own, w + indices[k])


def sweep_lanes(Compressed A, Sampler sampler, const float[:, ::1] rows,
                const signed char[:, ::1] signs, bint is_squared, float rho, float[:, ::1] a,
                float[:, ::1] w, float[::1] intercepts):
    """One epoch, in place. `rows` holds each row's cost, curvature, upper bound and step.

    A's values are read as stored, with no centring or shift.
    The intercepts move as the coefficients of a constant feature of sqrt(rho) would. Returns each
    lane's gap and dual objective, summed as the rows were met, and its sum of u.
    """
    cdef float[N_LANES] b, scores, changes, signed, gaps, objectives, totals
    cdef float cost, curvature, upper, step, old, new, residual, error, conjugate
    cdef float linear = not is_squared, quadratic = is_squared
    cdef Py_ssize_t turn, i, upcoming, later, end, k, t, spent = 0, n = A.n_vectors
    cdef int n_moved
    for t in range(N_LANES):
        b[t], gaps[t], objectives[t], totals[t] = intercepts[t], 0, 0, 0
    with nogil:
        sampler.draw_epoch()
        for turn in range(n):
            i, upcoming = sampler.drawn[turn], sampler.drawn[min(turn + 1, n - 1)]
            later = sampler.drawn[min(turn + 2, n - 1)]
            simd_prefetch(&a[later, 0])
            simd_prefetch(&signs[later, 0])
            simd_prefetch(&rows[later, 0])
            end = min(A.stop[later], A.start[later] + <Py_ssize_t>LEAD)
            for k in range(A.start[later], end, 8):
                fetch(A, k)
            later = sampler.drawn[min(turn + 4, n - 1)]
            simd_prefetch(&A.start[later])
            simd_prefetch(&A.stop[later])
            cost, curvature, upper, step = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3]
            for t in range(N_LANES):
                scores[t], signed[t] = b[t], signs[i, t]
            _add_scores(A, i, <Lanes*>&w[0, 0], scores)
            n_moved = 0
            for t in range(N_LANES):
                old, residual = a[i, t], 1 - signed[t] * scores[t]
                error = (residual + abs(residual)) / 2
                conjugate = curvature * old * old / 2
                gaps[t] += cost * error * (linear + quadratic * error) + conjugate - old * residual
                objectives[t] += old * (1 + residual) / 2 - conjugate
                new = old + step * (residual - curvature * old)
                new = min((new + abs(new)) / 2, upper)
                a[i, t], changes[t] = new, signed[t] * (new - old)
                totals[t] += signed[t] * new
                b[t] += rho * changes[t]
                n_moved += new != old
            if n_moved:
                _move(A, i, upcoming, changes, <Lanes*>&w[0, 0])
            spend(&spent, 4 * (A.stop[i] - A.start[i] + <Py_ssize_t>VISIT))
    for t in range(N_LANES):
        intercepts[t] = b[t]
    return np.array([gaps, objectives, totals])
