"""A weighted Gram matrix of sparse vectors, as a sum of outer products over the positions.

It costs the squared number of entries at each position that has a weight, which is far less
than `sparse_gram` where positions are thinly filled or most weights are zero.
"""

import numpy as np

from cython.parallel cimport prange
from libc.string cimport memcmp, memcpy, memmove, memset

from ..costs cimport CHUNK, FIRST_CACHE, SHARED_CACHE
from ..memory cimport allocate, reallocate, release
from ..simd cimport plain_axpy
from ..work cimport QUANTUM, share, spend, team_size
from .any_storage cimport any_entry, any_position
from .gram_budget cimport threads_with_copies
from .storage cimport Compressed64x32, entry, position


cdef enum:
    # Positions of no weight get no list of their own. Their entries go to this many dummy lists.
    N_DUMMIES = 8


cdef struct Band:
    # One thread's positions, of which those before `first` have been gathered, and its sum.
    Py_ssize_t first, last, stride
    double* out
    # The next entry of each vector; then, for each length, the first list that has it.
    Py_ssize_t* cursor
    Py_ssize_t* heads
    # A block's lists, interleaved: entry k of list i is at i + k * spacing. And one list in a row.
    Entry* entries
    Entry* listed
    Py_ssize_t width, spacing
    # The lists are summed from the longest down, and this is the length that has been reached.
    Py_ssize_t count
    # Each list's weight, its end, how far an entry moves that, and the next list of its length.
    double weights[CHUNK]
    Py_ssize_t ends[CHUNK + N_DUMMIES]
    Py_ssize_t growth[CHUNK + N_DUMMIES]
    Py_ssize_t following[CHUNK]
    # The list of each position in the block.
    unsigned short list_of[FIRST_CACHE]


cdef Py_ssize_t any_seek(Vectors A, Py_ssize_t i, Py_ssize_t target) noexcept nogil:
    """As `seek`: the first stored entry of vector i at or beyond a position."""
    cdef Py_ssize_t low = A.start[i], high = A.stop[i], middle
    while target and low < high:
        middle = (low + high) // 2
        if any_position(A, i, middle) < target:
            low = middle + 1
        else:
            high = middle
    return low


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
                               Py_ssize_t last, Band* band) noexcept nogil:
    """Append entries from k on to the lists of their positions, and return the first beyond `last`.
    """
    cdef Py_ssize_t at, end, stop = A.stop[vector], first = band.first
    cdef Entry* entries = band.entries
    while k < stop:
        if Source is Vectors:
            at = any_position(A, vector, k)
        else:
            at = position(A, vector, k)
        if at >= last:
            break
        at = band.list_of[at - first]
        end = band.ends[at]
        band.ends[at] = end + band.growth[at]
        if Source is Vectors:
            entries[end] = Entry(i, any_entry(A, vector, k))
        else:
            entries[end] = Entry(i, entry(A, vector, k))
        k += 1
    return k


cdef Py_ssize_t _gather_block(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size,
                              Py_ssize_t known, const double* weights, Band* band) noexcept nogil:
    """List the entries of the next positions, link the lists by length, and return the work."""
    cdef Py_ssize_t i, k, count, n_lists = 0, last = band.first, work = size
    cdef Py_ssize_t limit = min(band.last, band.first + <Py_ssize_t>FIRST_CACHE)
    while last < limit and n_lists < band.width:
        band.list_of[last - band.first] = (
            n_lists if weights[last] != 0 else band.width + last % N_DUMMIES)
        band.weights[n_lists], band.ends[n_lists] = weights[last], n_lists
        n_lists += weights[last] != 0
        last += 1
    for i in range(size):
        k = band.cursor[i]
        if A.value_size == 8 and A.index_size == 4:
            band.cursor[i] = _gather(<Compressed64x32>A, chosen[i], i, k, last, band)
        else:
            band.cursor[i] = _gather[Vectors](A, chosen[i], i, k, last, band)
        work += band.cursor[i] - k
    for i in range(n_lists):
        if band.ends[i] > i and band.entries[band.ends[i] - band.spacing].vector >= known:
            count = <unsigned int>(band.ends[i] - i) // <unsigned int>band.spacing
            band.following[i], band.heads[count] = band.heads[count], i
            band.count = max(band.count, count)
    work, band.first = work + last - band.first, last
    return work


cdef Py_ssize_t _sum_band(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, Band* band) noexcept nogil:
    """Go on for about a quantum of work, and return how much was done."""
    cdef Py_ssize_t work = 0, i, k
    while work < QUANTUM and (band.count or band.first < band.last):
        if band.count == 0:
            work += _gather_block(A, chosen, size, known, weights, band)
        elif (i := band.heads[band.count]) < 0:
            band.count -= 1
        else:
            for k in range(band.count):
                band.listed[k] = band.entries[i + k * band.spacing]
            _add_pairs(band.listed, band.count, known, band.weights[i], band.out, band.stride)
            band.heads[band.count] = band.following[i]
            work += band.count * band.count + 1
    return work


cdef void _begin_band(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                      Band* band) noexcept nogil:
    cdef Py_ssize_t i
    band.listed = band.entries + band.spacing * (size + 1)
    band.cursor = <Py_ssize_t*>(band.listed + size + 1)
    band.heads, band.count = band.cursor + size, 0
    for i in range(band.width + N_DUMMIES):
        band.ends[i], band.growth[i] = i, band.spacing * (i < band.width)
    for i in range(size):
        band.cursor[i], band.heads[i + 1] = any_seek(A, chosen[i], band.first), -1
        if i >= known:
            memset(band.out + i * band.stride, 0, (i + 1) * sizeof(double))


cdef int fill_sparse_gram(Vectors A, const Py_ssize_t* chosen, Py_ssize_t size, Py_ssize_t known,
                          const double* weights, double* out, Py_ssize_t stride,
                          int n_threads) except -1 nogil:
    """The rows of the lower triangle from `known` on. The indices of A must be sorted.

    A block of positions is gathered into lists, which are interleaved so that short ones stay
    in the cache. They are then visited by length, so that the loops' ends are predictable.
    Each further thread sums a band of the positions into a matrix of its own.
    """
    cdef Py_ssize_t i, n_stored = 0, spent = 0, work = 1, n_cells = size * size
    for i in range(size):
        n_stored += A.stop[chosen[i]] - A.start[chosen[i]]
    cdef int part, team = team_size(n_stored // 2, <int>min(
        <Py_ssize_t>n_threads, 4 * n_stored // (size * (size - known) + 1)))
    cdef Py_ssize_t width = min(SHARED_CACHE // (size + 1) + 1, <Py_ssize_t>CHUNK)
    # An odd spacing spreads a list over the sets of the cache.
    cdef Py_ssize_t spacing = (width + N_DUMMIES) | 5, room = (spacing + 2) * (size + 1)
    cdef Band* bands = <Band*>allocate(team * (sizeof(Band) + room * sizeof(Entry))
                                       + (team - 1) * n_cells * sizeof(double))
    cdef Entry* entries = <Entry*>(bands + team)
    cdef double* copies = <double*>(entries + team * room)
    for part in prange(team, num_threads=team):
        bands[part].first = share(A.length, part, team)
        bands[part].last = share(A.length, part + 1, team)
        bands[part].out = copies + (part - 1) * n_cells if part else out
        bands[part].stride = size if part else stride
        bands[part].entries = entries + part * room
        bands[part].width, bands[part].spacing = width, spacing
        _begin_band(A, chosen, size, known, bands + part)
    try:
        while work:
            work = 0
            for part in prange(team, num_threads=team):
                work += _sum_band(A, chosen, size, known, weights, bands + part)
            spend(&spent, work)
        for i in prange(known, size if team > 1 else known, num_threads=team, schedule="static",
                        chunksize=8):
            for part in range(1, team):
                plain_axpy(bands[part].out + i * size, 1, out + i * stride, i + 1)
    finally:
        release(bands)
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
            count = (self.edges[at + 1] - self.edges[at]) * (weights[at] != 0)
            _add_pairs(self.entries + self.edges[at], count, known, weights[at], out, stride)
            spend(&spent, count * count + 1)
        return 0


def sum_outer_products(Vectors A, const double[::1] weights, int n_threads, double capacity):
    """The matrix of sum(weights * S_i * S_j). The indices of A must be sorted.

    `capacity` is the most vectors whose Gram matrix fits the cache.
    """
    cdef Py_ssize_t size = A.n_vectors
    cdef const Py_ssize_t[::1] every = np.arange(size, dtype=np.intp)
    cdef double[:, ::1] lower = np.zeros((size, size))
    with nogil:
        fill_sparse_gram(A, &every[0], size, 0, &weights[0], &lower[0, 0], size,
                         threads_with_copies(size, capacity, n_threads))
    return np.asarray(lower) + np.tril(lower, -1).T
