"""The scores of a few sparse rows under CSR coefficients, whose other columns are not read."""

import numpy as np

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

ctypedef fused Index:
    int32_t
    int64_t


cdef inline void _look_up(const Index* ordered, Py_ssize_t size, const Index* values,
                          Py_ssize_t n_values, Py_ssize_t* places) noexcept nogil:
    """For each value, the first of `size` > 0 entries that is at least as large, or else the last.

    The bisections advance in step and with no branch, so that their waits for memory overlap.
    """
    cdef Py_ssize_t j, half
    for j in range(n_values):
        places[j] = 0
    while size > 1:
        half = size // 2
        for j in range(n_values):
            places[j] += half * (ordered[places[j] + half - 1] < values[j])
        size -= half


def add_scores(const Index[::1] indices, const Py_ssize_t[::1] indptr, const floating[::1] values,
               const Index[::1] columns, const Py_ssize_t[::1] rows, const double[::1] entries,
               double[:, ::1] scores):
    """scores += X @ coef.T, where coef is CSR, and X has these `entries`, `rows` and `columns`.

    Each of coef's rows must have rising indices, and `columns` must not fall.
    """
    cdef Py_ssize_t n_entries = columns.shape[0], i, j, k, first, count
    cdef Py_ssize_t[::1] found = np.empty(n_entries + 1, dtype=np.intp)
    with nogil:
        for i in range(indptr.shape[0] - 1):
            first, count = indptr[i], indptr[i + 1] - indptr[i]
            # Each member of the shorter list is looked up in the longer.
            if 0 < count < n_entries:
                _look_up(&columns[0], n_entries, &indices[first], count, &found[0])
                for k in range(first, first + count):
                    j = found[k - first]
                    while j < n_entries and columns[j] == indices[k]:
                        scores[rows[j], i] += entries[j] * values[k]
                        j += 1
            elif 0 < n_entries <= count:
                _look_up(&indices[first], count, &columns[0], n_entries, &found[0])
                for j in range(n_entries):
                    k = first + found[j]
                    if columns[j] == indices[k]:
                        scores[rows[j], i] += entries[j] * values[k]
