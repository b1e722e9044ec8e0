"""A weighted Gram matrix of sparse vectors, as a sum of outer products over the positions.

It costs the squared number of entries at each position that has a weight, which is far less
than `sparse_gram` where positions are thinly filled or most weights are zero.
"""

import numpy as np

from libc.string cimport memset

from ..memory cimport allocate, release
from ..work cimport spend
from .any_storage cimport any_entry, any_position


cdef struct Entry:
    Py_ssize_t vector
    double value


cdef enum:
    # Positions gathered at a time.
    BLOCK = 128


cdef void _add_pairs(const Entry* entries, Py_ssize_t count, Py_ssize_t known, double weight,
                     double* out, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t j = count - 1, k
    cdef double scaled
    cdef double* row
    while j >= 0 and entries[j].vector >= known:
        row, scaled = out + entries[j].vector * stride, weight * entries[j].value
        for k in range(j + 1):
            row[entries[k].vector] += scaled * entries[k].value
        j -= 1


cdef int fill_sparse_gram(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, double* out, Py_ssize_t stride) except -1 nogil:
    """The rows of the lower triangle from `known` on. The indices of A must be sorted."""
    cdef Py_ssize_t first = 0, spent = 0, last, i, k, at, row_length = size | 1
    cdef Py_ssize_t count[BLOCK]
    cdef Entry* entries = <Entry*>allocate((BLOCK + 1) * row_length * sizeof(Entry))
    cdef Py_ssize_t* cursor = <Py_ssize_t*>(entries + BLOCK * row_length)
    for i in range(size):
        cursor[i] = A.start[chosen[i]]
        if i >= known:
            memset(out + i * stride, 0, (i + 1) * sizeof(double))
    try:
        while first < A.length:
            last = min(first + <Py_ssize_t>BLOCK, A.length)
            memset(count, 0, sizeof(count))
            for i in range(size):
                k = cursor[i]
                while k < A.stop[chosen[i]] and any_position(A, chosen[i], k) < last:
                    at = any_position(A, chosen[i], k) - first
                    entries[at * row_length + count[at]] = Entry(i, any_entry(A, chosen[i], k))
                    count[at] += weights[first + at] != 0
                    k += 1
                cursor[i] = k
            for at in range(last - first):
                _add_pairs(entries + at * row_length, count[at], known, weights[first + at], out,
                           stride)
                spend(&spent, count[at] * count[at] + size // 32 + 1)
            first = last
    finally:
        release(entries)
    return 0


def sum_outer_products(Vectors A, const double[::1] weights):
    """The matrix of sum(weights * S_i * S_j). The indices of A must be sorted."""
    cdef Py_ssize_t size = A.n_vectors
    cdef const Py_ssize_t[::1] every = np.arange(size, dtype=np.intp)
    cdef double[:, ::1] lower = np.zeros((size, size))
    with nogil:
        fill_sparse_gram(A, &every[0], size, 0, &weights[0], &lower[0, 0], size)
    return np.asarray(lower) + np.tril(lower, -1).T
