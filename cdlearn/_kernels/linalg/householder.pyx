"""Reduction by Householder reflections I - outer(v, v), where v @ v is 2 or 0.

Every matrix has contiguous rows.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport copysign, fabs, sqrt

from ..simd cimport plain_axpy, plain_dot
from ..work cimport spend, team_size


cdef double _reflector(double* v, Py_ssize_t n, Py_ssize_t kept) noexcept nogil:
    """Replace v by the reflector that leaves only its entry `kept`, and return that entry."""
    cdef Py_ssize_t i
    cdef double largest = 0, norm, scale
    for i in range(n):
        largest = max(largest, fabs(v[i]))
    if largest == 0:
        return 0
    # What rounding leaves of a dependent vector may be too small to square.
    for i in range(n):
        v[i] /= largest
    norm = copysign(sqrt(plain_dot(v, v, n)), v[kept])
    v[kept] += norm
    scale = 1 / sqrt(norm * v[kept])
    for i in range(n):
        v[i] *= scale
    return -norm * largest


def reduce_rows(double[:, :] rows, bint pivoting, int n_threads):
    """Reflect the rows until they are lower triangular. Returns the reflectors and two orders.

    With `pivoting`, the row with the most left of it goes next, and so does the column of its
    largest entry (Powell and Reid). Rows with no column in common are then never mixed.
    """
    cdef Py_ssize_t count = rows.shape[0], length = rows.shape[1], j, i, k, n, spent = 0
    reflectors = np.zeros((min(count, length), length))
    orders = np.arange(count, dtype=np.intp), np.arange(length, dtype=np.intp)
    cdef double[:, ::1] vs = reflectors
    cdef Py_ssize_t[::1] place = orders[0], column = orders[1]
    cdef double[::1] squares = np.einsum("ij,ij->i", rows, rows) if pivoting else np.zeros(count)
    cdef double* row
    cdef int _team
    with nogil:
        for j in range(vs.shape[0]):
            n, k = length - j, j
            for i in range(j, count):
                k = i if squares[i] > squares[k] else k
            place[j], place[k] = place[k], place[j]
            for i in range(length if k > j else 0):
                rows[j, i], rows[k, i] = rows[k, i], rows[j, i]
            k = j
            for i in range(j, length if pivoting else 0):
                k = i if fabs(rows[j, i]) > fabs(rows[j, k]) else k
            column[j], column[k] = column[k], column[j]
            for i in range(count if k > j else 0):
                row = &vs[i, 0] if i < j else &rows[i, 0]
                row[j], row[k] = row[k], row[j]
            for i in range(j, length):
                vs[j, i], rows[j, i] = rows[j, i], 0
            rows[j, j] = _reflector(&vs[j, j], n, 0)
            _team = team_size((count - j) * n // 2, n_threads)
            for i in prange(j + 1, count, num_threads=_team):
                row = &rows[i, j]
                plain_axpy(&vs[j, j], -plain_dot(&vs[j, j], row, n), row, n)
                if pivoting:
                    squares[i] = plain_dot(row + 1, row + 1, n - 1)
            spend(&spent, (count - j) * n)
    return reflectors, orders
