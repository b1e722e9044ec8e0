"""A few columns of a CSR matrix, in a time that does not depend on how many it has."""

import numpy as np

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


def find_columns(const Index[::1] indices, const Py_ssize_t[::1] indptr,
                 const Index[::1] wanted):
    """The entries in the `wanted` columns, as CSR whose values are their places in `indices`.

    Each row's indices must rise, and so must `wanted`.
    """
    cdef Py_ssize_t n_rows = indptr.shape[0] - 1, n_wanted = wanted.shape[0]
    cdef Py_ssize_t room = np.minimum(np.diff(indptr), n_wanted).sum(), n_found = 0
    cdef Py_ssize_t i, j, k, first, count
    places, columns = np.empty((2, room + 1), dtype=np.intp)
    bounds = np.zeros(n_rows + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] place = places, column = columns, bound = bounds
    cdef Py_ssize_t[::1] found = np.empty(n_wanted + 1, dtype=np.intp)
    with nogil:
        for i in range(n_rows):
            first, count = indptr[i], indptr[i + 1] - indptr[i]
            # Each member of the shorter list is looked up in the longer.
            if 0 < count < n_wanted:
                _look_up(&wanted[0], n_wanted, &indices[first], count, &found[0])
                for k in range(first, first + count):
                    j = found[k - first]
                    place[n_found], column[n_found] = k, j
                    n_found += wanted[j] == indices[k]
            elif 0 < n_wanted <= count:
                _look_up(&indices[first], count, &wanted[0], n_wanted, &found[0])
                for j in range(n_wanted):
                    k = first + found[j]
                    place[n_found], column[n_found] = k, j
                    n_found += wanted[j] == indices[k]
            bound[i + 1] = n_found
    return places[:n_found], columns[:n_found], bounds
