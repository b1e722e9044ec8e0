"""What the step rules need to know of blocks of the stored vectors."""

import numpy as np

from .storage cimport Storage, address, axpy, dot, entry, position
from ..work cimport VISIT, spend


def block_grams(Storage A, const Py_ssize_t[::1] firsts, Py_ssize_t size,
                const double[::1] weights):
    """sum(weights * S_i * S_j) within each block of `size` vectors. None stands for ones."""
    result = np.empty((firsts.shape[0], size, size))
    cdef double[:, :, ::1] out = result
    cdef double[::1] spread = np.zeros(A.length)
    cdef const double* weight = address(weights)
    cdef Py_ssize_t g, i, j, k, at, spent = 0
    with nogil:
        for g in range(firsts.shape[0]):
            for i in range(size):
                at = firsts[g] + i
                axpy(A, at, 1, weight, &spread[0], 0, A.length)
                for j in range(i + 1):
                    out[g, i, j] = out[g, j, i] = dot(A, firsts[g] + j, &spread[0])
                for k in range(A.start[at], A.stop[at]):
                    spread[position(A, at, k)] = 0
                spend(&spent, size * (A.stop[at] - A.start[at] + <Py_ssize_t>VISIT))
    return result


def block_pattern(Storage A, const Py_ssize_t[::1] edges, const double[::1] weights):
    """For each position, the total weight of the blocks that touch it. None stands for ones."""
    result = np.zeros(A.length)
    cdef double[::1] out = result
    cdef Py_ssize_t[::1] last_block = np.full(A.length, -1, dtype=np.intp)
    cdef const double* weight = address(weights)
    cdef Py_ssize_t g, i, k, at, spent = 0
    with nogil:
        for g in range(edges.shape[0] - 1):
            for i in range(edges[g], edges[g + 1]):
                for k in range(A.start[i], A.stop[i]):
                    at = position(A, i, k)
                    if entry(A, i, k) != 0 and last_block[at] != g:
                        out[at] += weight[g] if weight else 1
                        last_block[at] = g
                spend(&spent, A.stop[i] - A.start[i] + <Py_ssize_t>VISIT)
    return result
