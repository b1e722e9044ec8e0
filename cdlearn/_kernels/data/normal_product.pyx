"""The product with S.T diag(weights) S, for the stored vectors as the rows of S, in one pass."""

import numpy as np

from cython.parallel cimport prange

from ..costs cimport padded
from .storage cimport Compressed, Storage, address, axpy, dot
from ..work cimport QUANTUM, VISIT, spend

from .scans import balanced_cuts


cdef double _add_rows(Storage A, Py_ssize_t first, Py_ssize_t last, const double* weights,
                      const double* x, double offset, double* out) noexcept nogil:
    cdef Py_ssize_t i, k, count
    cdef double value, total = 0
    cdef bint is_shifted = A.position_shift != NULL or A.vector_shift != NULL
    for i in range(first, last):
        if Storage in Compressed:
            count = A.stop[i] - A.start[i]
            # Where a visit costs more than the entries, a plain loop beats one that is unrolled.
            if count < VISIT and not is_shifted:
                values, indices, value = A.values + A.start[i], A.indices + A.start[i], -offset
                for k in range(count):
                    value += values[k] * x[indices[k]]
                value *= weights[i] if weights else 1
                for k in range(count):
                    out[indices[k]] += value * values[k]
                total += value
                continue
        value = (dot(A, i, x) - offset) * (weights[i] if weights else 1)
        axpy(A, i, value, NULL, out, 0, A.length)
        total += value
    return total


def normal_product(Storage A, const double[::1] weights, const double[::1] x, double offset,
                   int n_threads):
    """S.T @ t and sum(t), for t = weights * (S @ x - offset). None stands for ones."""
    cdef const Py_ssize_t[:, :, :] cuts = balanced_cuts(A, None, n_threads, 2 * A.length)
    cdef int part, team = cuts.shape[1]
    # After each thread's sums come its total, and padding that keeps it off the next one's line.
    partial = np.zeros((team, padded(A.length)))
    cdef double[:, ::1] out = partial
    cdef const double* weight = address(weights)
    cdef Py_ssize_t block, spent = 0
    with nogil:
        for block in range(cuts.shape[0]):
            for part in prange(team, num_threads=team):
                out[part, A.length] += _add_rows(A, cuts[block, part, 0], cuts[block, part, 1],
                                                 weight, &x[0], offset, &out[part, 0])
            spend(&spent, QUANTUM if block else 0)
    sums = partial.sum(axis=0)
    return sums[:A.length], sums[A.length]
