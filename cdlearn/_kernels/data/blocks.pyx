"""Dense pieces of the stored vectors, read in either direction without a transposed copy."""

import numpy as np

from cython.parallel cimport prange

from ..costs cimport LONG_ROW, SHARED_CACHE
from .storage cimport Compressed, Storage, address, entry, position, seek
from ..work cimport QUANTUM, VISIT, share, spend, team_size


def dense_block(Storage A, vectors: range, positions: range):
    """Consecutive entries of consecutive vectors, as a float64 array with a row for each."""
    result = np.zeros((len(vectors), len(positions)))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t top = vectors.start, left = positions.start, right = positions.stop
    cdef Py_ssize_t i, k, first, last
    with nogil:
        for i in range(top, top + out.shape[0]):
            first = seek(A, i, left) if A.is_sorted else A.start[i]
            last = seek(A, i, right) if A.is_sorted else A.stop[i]
            for k in range(first, last):
                if left <= position(A, i, k) < right:
                    out[i - top, position(A, i, k) - left] = entry(A, i, k)
    return result


cdef void _add_outer(Compressed A, Py_ssize_t i, double weight, int part, int team,
                     double* out) noexcept nogil:
    """Add each pair of entries once, to those rows of `out` that are this thread's."""
    cdef Py_ssize_t k, other, first = A.start[i]
    cdef bint is_shifted = A.position_shift != NULL or A.vector_shift != NULL
    cdef double value
    cdef double* row
    values, indices = A.values, A.indices
    for k in range(first, A.stop[i]):
        if team == 1 or <unsigned int>indices[k] % <unsigned int>team == <unsigned int>part:
            value, row = weight * entry(A, i, k), out + indices[k] * A.length
            if is_shifted:
                for other in range(first, k + 1):
                    row[indices[other]] += value * entry(A, i, other)
            else:
                for other in range(first, k + 1):
                    row[indices[other]] += value * values[other]


def outer_products(Compressed A, const double[::1] weights, int n_threads):
    """The lower triangle of sum(weights[i] * outer(S_i, S_i)). None stands for ones.

    If it is small beside A, each thread sums its own. Otherwise they share out its rows.
    """
    cdef int part, team = team_size(A.n_stored, n_threads)
    cdef bint has_copies = team * A.length * A.length <= min(2 * A.n_stored, 2 * SHARED_CACHE)
    if not has_copies and A.n_stored < LONG_ROW * A.n_vectors:
        # Skipping the others' entries costs more than a short vector's pairs.
        team = 1
    sums = np.zeros((team if has_copies else 1, A.length, A.length))
    cdef double[:, :, ::1] out = sums
    cdef const double* weight = address(weights)
    cdef Py_ssize_t first = 0, last = 0, i, work, spent = 0
    with nogil:
        while last < A.n_vectors:
            first, work = last, 0
            while last < A.n_vectors and work < QUANTUM:
                work += (A.stop[last] - A.start[last]) ** 2 // 2 + <Py_ssize_t>VISIT
                last += 1
            for part in prange(team, num_threads=team):
                if has_copies:
                    for i in range(first + share(last - first, part, team),
                                   first + share(last - first, part + 1, team)):
                        _add_outer(A, i, weight[i] if weight else 1, 0, 1, &out[part, 0, 0])
                else:
                    for i in range(first, last):
                        _add_outer(A, i, weight[i] if weight else 1, part, team, &out[0, 0, 0])
            spend(&spent, work)
    result = sums[0] if len(sums) == 1 else sums.sum(axis=0)
    return result if A.is_sorted else np.tril(result) + np.triu(result, 1).T
