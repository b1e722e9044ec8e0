"""A weighted Gram matrix of sparse vectors, as a sum of outer products over the positions.

It costs the squared number of entries at each position that has a weight, which is far less
than `sparse_gram` where positions are thinly filled or most weights are zero.
"""

import numpy as np

from libc.string cimport memcmp, memcpy, memmove, memset

from ..memory cimport allocate, reallocate, release
from ..work cimport spend
from .any_storage cimport any_entry, any_position
from .storage cimport Compressed64x32, entry, position


cdef enum:
    # Positions gathered at a time: at most so many, and fewer if their lists could get long.
    MOST_POSITIONS = 1024
    FEWEST_POSITIONS = 128
    MOST_ENTRIES = 1 << 19


cdef inline void _add_pairs(const Entry* entries, Py_ssize_t count, Py_ssize_t known, double weight,
                            double* out, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t j = count - 1, k
    cdef double scaled
    cdef double* row
    while j >= 0 and entries[j].vector >= known:
        row, scaled = out + entries[j].vector * stride, weight * entries[j].value
        for k in range(j + 1):
            row[entries[k].vector] += scaled * entries[k].value
        j -= 1


ctypedef fused Source:
    Compressed64x32
    Vectors


cdef inline Py_ssize_t _gather(Source A, Py_ssize_t vector, Py_ssize_t i, Py_ssize_t k,
                               Py_ssize_t first, Py_ssize_t last, const Py_ssize_t* growth,
                               Py_ssize_t* ends, Entry* entries) noexcept nogil:
    """Append entries from k on to the lists of their positions, and return the first beyond `last`.
    """
    cdef Py_ssize_t at, stop = A.stop[vector]
    while k < stop:
        if Source is Vectors:
            at = any_position(A, vector, k)
        else:
            at = position(A, vector, k)
        if at >= last:
            break
        if Source is Vectors:
            entries[ends[at - first]] = Entry(i, any_entry(A, vector, k))
        else:
            entries[ends[at - first]] = Entry(i, entry(A, vector, k))
        ends[at - first] += growth[at - first]
        k += 1
    return k


cdef int fill_sparse_gram(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, double* out, Py_ssize_t stride) except -1 nogil:
    """The rows of the lower triangle from `known` on. The indices of A must be sorted.

    A block of positions is gathered into lists, which are interleaved so that short ones stay
    in the cache. They are then visited by length, so that the loops' ends are predictable.
    """
    cdef Py_ssize_t first = 0, spent = 0, n_positions, i, k, at, count, longest, work
    cdef Py_ssize_t width = min(max(MOST_ENTRIES // (size + 1), FEWEST_POSITIONS), MOST_POSITIONS)
    # Where each list ends, how far an entry moves that, and the next list of the same length.
    cdef Py_ssize_t ends[MOST_POSITIONS]
    cdef Py_ssize_t growth[MOST_POSITIONS]
    cdef Py_ssize_t following[MOST_POSITIONS]
    # An odd spacing spreads a list over the sets of the cache.
    cdef Py_ssize_t spacing = width + 5
    cdef Entry* entries = <Entry*>allocate((spacing + 2) * (size + 1) * sizeof(Entry))
    cdef Entry* listed = entries + spacing * (size + 1)
    cdef Py_ssize_t* cursor = <Py_ssize_t*>(listed + size + 1)
    cdef Py_ssize_t* heads = cursor + size
    cdef bint is_usual = A.value_size == 8 and A.index_size == 4
    for i in range(size):
        cursor[i], heads[i + 1] = A.start[chosen[i]], -1
        if i >= known:
            memset(out + i * stride, 0, (i + 1) * sizeof(double))
    try:
        while first < A.length:
            n_positions, longest = min(width, A.length - first), 0
            for at in range(n_positions):
                ends[at], growth[at] = at, spacing * (weights[first + at] != 0)
            for i in range(size):
                if is_usual:
                    cursor[i] = _gather(<Compressed64x32>A, chosen[i], i, cursor[i], first,
                                        first + n_positions, growth, ends, entries)
                else:
                    cursor[i] = _gather[Vectors](A, chosen[i], i, cursor[i], first,
                                                 first + n_positions, growth, ends, entries)
            for at in range(n_positions):
                if ends[at] > at and entries[ends[at] - spacing].vector >= known:
                    count = <unsigned int>(ends[at] - at) // <unsigned int>spacing
                    following[at], heads[count], longest = heads[count], at, max(longest, count)
            for count in range(1, longest + 1):
                at, heads[count], work = heads[count], -1, count * count + 1
                while at >= 0:
                    for k in range(count):
                        listed[k] = entries[at + k * spacing]
                    _add_pairs(listed, count, known, weights[first + at], out, stride)
                    spend(&spent, work)
                    at = following[at]
            spend(&spent, n_positions + size)
            first += n_positions
    finally:
        release(entries)
    return 0


cdef class PositionLists:
    """Some sparse vectors, listed by position and kept, so that each is gathered only once.

    Positions whose `mask` is zero are left out.
    """

    def __init__(self, Vectors A, mask):
        self.A, self.mask, self.edges = A, mask, np.zeros(A.length + 1, dtype=np.intp)
        self.cursor = np.empty(A.length, dtype=np.intp)

    def __dealloc__(self):
        release(self.entries)
        release(self.chosen)

    cdef Py_ssize_t n_held(self, const Py_ssize_t* chosen, Py_ssize_t size) noexcept nogil:
        """How many of these vectors it holds: none, unless they begin with all of its own."""
        if 0 < self.size <= size and not memcmp(chosen, self.chosen,
                                                self.size * sizeof(Py_ssize_t)):
            return self.size
        return 0

    cdef int gather(self, const Py_ssize_t* chosen, Py_ssize_t size) except -1 nogil:
        cdef Py_ssize_t i, k, at, count, held = self.n_held(chosen, size), total = 0
        cdef Py_ssize_t* edges = &self.edges[0]
        cdef Py_ssize_t* cursor = &self.cursor[0]
        if held == size:
            return 0
        if held == 0:
            memset(edges, 0, (self.A.length + 1) * sizeof(Py_ssize_t))
        memset(cursor, 0, self.A.length * sizeof(Py_ssize_t))
        for i in range(held, size):
            for k in range(self.A.start[chosen[i]], self.A.stop[chosen[i]]):
                at = any_position(self.A, chosen[i], k)
                cursor[at] += self.mask[at] != 0
                total += self.mask[at] != 0
        self.size, total = 0, total + edges[self.A.length]
        self.entries = <Entry*>reallocate(self.entries, total * sizeof(Entry))
        self.chosen = <Py_ssize_t*>reallocate(self.chosen, size * sizeof(Py_ssize_t))
        # From the last list to the first, each moves up to make room for its new entries.
        for at in range(self.A.length - 1, -1, -1):
            count, edges[at + 1] = edges[at + 1] - edges[at], total
            cursor[at] = total - cursor[at]
            total = cursor[at] - count
            memmove(self.entries + total, self.entries + edges[at], count * sizeof(Entry))
        for i in range(held, size):
            for k in range(self.A.start[chosen[i]], self.A.stop[chosen[i]]):
                at = any_position(self.A, chosen[i], k)
                if self.mask[at] != 0:
                    self.entries[cursor[at]] = Entry(i, any_entry(self.A, chosen[i], k))
                    cursor[at] += 1
        memcpy(self.chosen, chosen, size * sizeof(Py_ssize_t))
        self.size = size
        return 0

    cdef int fill_gram(self, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                       const double* weights, double* out, Py_ssize_t stride) except -1 nogil:
        """As `fill_sparse_gram`."""
        cdef Py_ssize_t i, at, count, spent = 0
        self.gather(chosen, size)
        for i in range(known, size):
            memset(out + i * stride, 0, (i + 1) * sizeof(double))
        for at in range(self.A.length):
            count = self.edges[at + 1] - self.edges[at]
            _add_pairs(self.entries + self.edges[at], count, known, weights[at], out, stride)
            spend(&spent, count * count + 1)
        return 0


def sum_outer_products(Vectors A, const double[::1] weights):
    """The matrix of sum(weights * S_i * S_j). The indices of A must be sorted."""
    cdef Py_ssize_t size = A.n_vectors
    cdef const Py_ssize_t[::1] every = np.arange(size, dtype=np.intp)
    cdef double[:, ::1] lower = np.zeros((size, size))
    with nogil:
        fill_sparse_gram(A, &every[0], size, 0, &weights[0], &lower[0, 0], size)
    return np.asarray(lower) + np.tril(lower, -1).T
