"""A weighted Gram matrix of sparse vectors, as a sum of outer products over the positions.

It costs the squared number of entries at each position that has a weight, which is far less
than `sparse_gram` where positions are thinly filled or most weights are zero.
"""

import numpy as np

from .storage cimport Compressed, entry
from ..work cimport spend


cdef enum:
    # Positions gathered at a time.
    BLOCK = 128


def sum_outer_products(Compressed A, const double[::1] weights):
    """The matrix of sum(weights * S_i * S_j). The indices of A must be sorted."""
    cdef Py_ssize_t size = A.n_vectors, first = 0, spent = 0, last, i, j, k, at
    cdef Py_ssize_t[::1] cursor = np.array(A.parts.start), count = np.zeros(BLOCK, np.intp)
    cdef int[:, ::1] owners = np.empty((BLOCK, size), np.intc)
    cdef double[:, ::1] values = np.empty((BLOCK, size)), lower = np.zeros((size, size))
    cdef double scaled
    cdef double* line
    with nogil:
        while first < A.length:
            last = min(first + <Py_ssize_t>BLOCK, A.length)
            for i in range(size):
                k = cursor[i]
                while k < A.stop[i] and A.indices[k] < last:
                    at = A.indices[k] - first
                    owners[at, count[at]], values[at, count[at]] = <int>i, entry(A, i, k)
                    count[at] += weights[first + at] != 0
                    k += 1
                cursor[i] = k
            for at in range(last - first):
                for j in range(count[at]):
                    line, scaled = &lower[owners[at, j], 0], weights[first + at] * values[at, j]
                    for k in range(j + 1):
                        line[owners[at, k]] += scaled * values[at, k]
                spend(&spent, count[at] * count[at] + 1)
                count[at] = 0
            first = last
    return np.asarray(lower) + np.tril(lower, -1).T
