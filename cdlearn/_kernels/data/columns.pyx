"""A few columns of a CSR matrix, in a time that does not depend on how many it has."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

ctypedef fused Index:
    int32_t
    int64_t


cdef inline Py_ssize_t _first_at_least(const Index* ordered, Py_ssize_t first, Py_ssize_t count,
                                       Py_ssize_t value) noexcept nogil:
    """Bisection with no branch. If all `count` > 0 entries are less, it gives the last."""
    cdef Py_ssize_t half
    while count > 1:
        half = count // 2
        first += half * (ordered[first + half - 1] < value)
        count -= half
    return first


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
    with nogil:
        for i in range(n_rows):
            first, count = indptr[i], indptr[i + 1] - indptr[i]
            # Each member of the shorter list is looked up in the longer.
            if count < n_wanted:
                for k in range(first, first + count):
                    j = _first_at_least(&wanted[0], 0, n_wanted, indices[k])
                    place[n_found], column[n_found] = k, j
                    n_found += wanted[j] == indices[k]
            else:
                for j in range(n_wanted):
                    k = _first_at_least(&indices[0], first, count, wanted[j])
                    place[n_found], column[n_found] = k, j
                    n_found += wanted[j] == indices[k]
            bound[i + 1] = n_found
    return places[:n_found], columns[:n_found], bounds
