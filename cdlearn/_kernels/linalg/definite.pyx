"""A symmetric positive definite system, solved by a blocked Cholesky factorisation.

LAPACK's threads would ignore n_jobs and compete with ours. The factor L is held in strips
of rows, strips[s, k * STRIP + i] = L[s * STRIP + i, k], the layout of the Gram kernel.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from ..simd cimport STRIP, plain_axpy, plain_dot, simd_strip_product
from ..work cimport spend, team_size


# The least that a pivot may be, beside its diagonal entry: below that, rounding decides it.
cdef double SMALLEST_PIVOT = 1e-14


cdef enum:
    # Columns multiplied at a time: two strips of them stay in the first-level cache.
    DEPTH = 96


cdef void _factor_tile(const double[:, ::1] matrix, double[:, ::1] strips, Py_ssize_t s,
                       Py_ssize_t t) noexcept nogil:
    """The tile of L in strip s and the columns of strip t, given those left of it and (t, t)."""
    cdef double product[STRIP * STRIP]
    cdef double column[STRIP]
    cdef Py_ssize_t n = matrix.shape[0], top = s * STRIP, left = t * STRIP, first = 0, i, j, k
    cdef Py_ssize_t width = min(<Py_ssize_t>STRIP, n - left)
    cdef double* tile = &strips[s, left * STRIP]
    cdef const double* corner = &strips[t, left * STRIP]
    cdef double scale
    for i in range(min(<Py_ssize_t>STRIP, n - top)):
        for j in range(width):
            tile[j * STRIP + i] = matrix[top + i, left + j]
    while first < left:
        simd_strip_product(&strips[t, first * STRIP], &strips[s, first * STRIP], product,
                           min(<Py_ssize_t>DEPTH, left - first))
        plain_axpy(product, -1, tile, STRIP * STRIP)
        first += DEPTH
    for j in range(width):
        memcpy(column, tile + j * STRIP, sizeof(column))
        for k in range(j):
            for i in range(STRIP):
                column[i] -= corner[k * STRIP + j] * tile[k * STRIP + i]
        if s == t:
            for i in range(j):
                column[i] = 0
            column[j] = max(fabs(column[j]), SMALLEST_PIVOT * matrix[left + j, left + j])
            scale = 1 / sqrt(column[j])
        else:
            scale = 1 / corner[j * STRIP + j]
        for i in range(STRIP):
            tile[j * STRIP + i] = scale * column[i]


cdef void _substitute(double[:, ::1] strips, double* v, Py_ssize_t n) noexcept nogil:
    """v = inv(L @ L.T) @ v, where v is padded with zeros to whole strips."""
    cdef Py_ssize_t s, k, i, top
    cdef double* column
    cdef double value
    for s in range(strips.shape[0]):
        top = s * STRIP
        for k in range(min(n, top + <Py_ssize_t>STRIP)):
            column = &strips[s, k * STRIP]
            value = v[k] if k < top else v[k] / column[k - top]
            for i in range(STRIP):
                v[top + i] -= value * column[i]
            v[k] = value
    for s in range(strips.shape[0] - 1, -1, -1):
        top = s * STRIP
        for k in range(min(n, top + <Py_ssize_t>STRIP) - 1, -1, -1):
            column, value = &strips[s, k * STRIP], v[k]
            v[k] = 0
            value -= plain_dot(column, v + top, STRIP)
            v[k] = value if k < top else value / column[k - top]


def solve_definite(const double[:, ::1] matrix, const double[::1] right, int n_threads):
    """inv(matrix) @ right. Only the lower triangle counts; its diagonal must be positive."""
    cdef Py_ssize_t n = matrix.shape[0], n_strips = (n + STRIP - 1) // STRIP, s, t, spent = 0
    cdef double[:, ::1] strips = np.zeros((n_strips, n_strips * STRIP * STRIP))
    result = np.zeros(n_strips * STRIP)
    result[:n] = right
    cdef double[::1] solution = result
    cdef int _team = team_size(n * n // 4, n_threads)
    with nogil:
        for t in range(n_strips):
            _factor_tile(matrix, strips, t, t)
            for s in prange(t + 1, n_strips, num_threads=_team, schedule="dynamic"):
                _factor_tile(matrix, strips, s, t)
            spend(&spent, n * n)
        _substitute(strips, &solution[0], n)
    return result[:n]
